"""The usual spellings of column names, and how a header is matched to them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from manyflow.errors import InputError, some_of


def plain(heading: object) -> str:
    """Without case, punctuation or a unit in brackets: `Capacity (veh/h)` is `capacity`."""
    text = unicodedata.normalize("NFKC", str(heading)[:200]).casefold()
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", text)


def words_of(heading: str) -> str:
    """In lower case, with spaces between the words of `fromNode` or `from_node`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", heading[:200]).casefold()


def _end(key: str) -> str:
    """`fromnodeid` is `from`, and `nodea` is `a`."""
    return re.sub(r"^(node|zone)(?=\D)|(node|zone|taz)?(id|no|number)?$", "", key)


@dataclass(frozen=True)
class Vocabulary:
    """The columns of one kind of table. The `ends` are spelled in pairs, the likeliest first."""

    ends: tuple[str, ...]
    end_spellings: str
    spellings: Mapping[str, str]
    foremost: Mapping[str, str] = field(default_factory=dict)
    """For some columns, the spelling that wins even over the column's own name."""

    def __contains__(self, name: str) -> bool:
        return name in self.ends or name in self.spellings

    def find(self, header: Sequence[object], chosen: Mapping[str, str]) -> dict[str, list[int]]:
        """The positions of the headings that could be each column. `chosen` overrides."""
        keys = dict(enumerate(map(plain, header)))
        found = {}
        for name, heading in chosen.items():
            if name in self:
                same = [i for i, text in enumerate(header) if str(text) == heading]
                found[name] = same or [i for i, key in keys.items() if key == plain(heading)]
        free = {i: key for i, key in keys.items() if not any(i in f for f in found.values())}
        stems = {_end(key): i for i, key in reversed(free.items())}
        for pair in self.end_spellings.split():
            spelled = zip(self.ends, pair.split("/"), strict=True)
            wanted = {name: stem for name, stem in spelled if name not in found}
            if all(stem in stems for stem in wanted.values()):
                for name, stem in wanted.items():
                    found[name] = [i for i, key in free.items() if key == free[stems[stem]]]
                    if stem == "b":  # A second B is the factor of the BPR cost.
                        del found[name][1:]
                    del free[stems[stem]]
                break
        for name, others in self.spellings.items():
            ranks = self.foremost.get(name, "").split(), [plain(name)], others.split()
            places = ([i for i, key in free.items() if key in rank] for rank in ranks)
            found.setdefault(name, next(filter(None, places), []))
        return {name: places for name, places in found.items() if places}

    def match(
        self, header: Sequence[object], chosen: Mapping[str, str], where: str, *needed: str
    ) -> dict[str, int]:
        """The position of each column that is there. The ends and the `needed` ones must be."""
        found = self.find(header, chosen)
        listed = some_of((str(text)[:40] for text in header), len(header), most=20) or "none"
        for name in (*filter(self.__contains__, chosen), *self.ends, *needed):
            if name not in found:
                raise InputError(
                    f"{where}: no column {chosen.get(name, name)!r}; its columns are {listed}. "
                    f"Name the right one with --column {name}=HEADING"
                )
        for name, (first, *others) in found.items():
            if others and str(header[first]) == str(header[others[0]]):
                raise InputError(f"{where}: the column {header[first]!r} appears twice")
            if others:
                raise InputError(
                    f"{where}: both {header[first]!r} and {header[others[0]]!r} could be {name}; "
                    f"choose with --column {name}=HEADING"
                )
        return {name: places[0] for name, places in found.items()}


_FROM_TO = "from/to source/target src/dst src/dest start/end i/j"
_ORIGINS = "origin/destination orig/dest origin/dest o/d"
_OF_LINKS = "a/b u/v node1/node2 f/t"
_MIXED = "source/sink source/destination source/dest src/destination origin/target"

LINKS = Vocabulary(
    ("tail", "head"),
    f"tail/head init/term {_FROM_TO} {_OF_LINKS} {_ORIGINS} {_MIXED}",
    {
        "link_id": "",
        "capacity": "cap capacityvph linkcapacity bandwidth",
        "free_flow_time": "fft fftt fftime ftime freeflowtraveltime freetime t0 time traveltime",
        "b": "alpha bprb bpralpha",
        "power": "beta bprpower bprbeta exponent",
        "cost": "unitcost variablecost routingcost linkcost costperunit weight",
        "fixed_cost": "fixed fixedcharge setupcost openingcost designcost",
        "length": "distance dist len",
        "toll": "tolls",
        "fixed_delay": "propagationdelay",
        "directed": "",
        "two_way": "bidirectional undirected",
        **{f"a{order}": "" for order in range(10)},
    },
)
GMNS_LINKS = Vocabulary(
    LINKS.ends,
    LINKS.end_spellings,
    dict.fromkeys(("link_id", "length", "free_speed", "capacity", "lanes", "toll"), "")
    | dict.fromkeys(("directed", "allowed_uses"), "")
    | {"free_flow_time": "vdffftt1 vdffftt", "total_capacity": "vdfcap1 vdfcap"}
    | {"b": "vdfalpha1 vdfalpha", "power": "vdfbeta1 vdfbeta"},
)
FURTHER = {
    "length": LINKS.spellings["length"],
    "free_flow_time": LINKS.spellings["free_flow_time"] + " vdffftt1 vdffftt",
    "lane_capacity": "capacityperlane capperlane capacitylane lanecap capln capacityvphpl vphpl",
    "capacity": "cap linkcapacity bandwidth linkspeedraw ub upper upperbound maxflow maximumflow "
    "maxcapacity uppercapacity",
    "total_capacity": "vdfcap1 vdfcap sharedcapacity mutualcapacity bundlecapacity",
    "free_speed": "freeflowspeed ffspeed ffs speed postedspeed speedlimit maxspeed",
    "lanes": "numlanes nlanes numberoflanes lanecount permlanes",
    "b": "vdfalpha1 vdfalpha",
    "power": "vdfbeta1 vdfbeta",
    "toll": "vdftoll vdftoll1",
    "lower_bound": "lower lb lowerlimit minflow minimumflow mincapacity lowercapacity",
    "background": "preload preloadvolume preloadflow vdfpreload vdfpreload1 backgroundflow "
    "backgroundvolume",
    "delay_parameter": "akcelikj ja j",
    "period": "flowperiod",
    "two_way": "bidirectional undirected",
    "direction": "dir flowdirection traveldirection",
    "one_way": "isoneway",
    "allowed_uses": "allowedus",
    "modes": "",
    "geometry": "wkt geom",
    "geometry_id": "",
    "commodity": "commodityid product",
    "link_id": "id edgeid arcid linkno elementid",
}
"""What else a link's column may mean, under its spellings from the likeliest on. A heading may end
with a unit. One that is left over is no error, since a cost of the user's own may read it."""
DEMAND = Vocabulary(
    ("origin", "destination"),
    f"{_ORIGINS} {_FROM_TO} {_MIXED} tail/head init/term {_OF_LINKS}",
    {"demand": "trips volume flow amount quantity value total count demandvalue ton traffic"},
)
NODES = Vocabulary(
    (),
    "",
    {
        "node": "nodeid id n",
        "x": "lon lng long longitude easting",
        "y": "lat latitude northing",
        "zone": "zoneid taz",
        "node_type": "",
        "is_centroid": "centroid iscentroids iscentroi",
        "node_capacity": "capacity cap throughput maxthroughput maxflow",
    },
    {"x": "xcoord", "y": "ycoord"},
)
SUPPLIES = Vocabulary(
    (),
    "",
    {
        "commodity": f"{FURTHER['commodity']} item good k",
        "node": "nodeid id n city location site place name vertex",
        "supply": "netsupply supplies inflow production balance b",
        "demand": "netdemand demands consumption requirement",
        "amount": "quantity value flow",
    },
)
_OF_STREETS = "highway junction osmid access vehicle motorvehicle motorcar freespeedraw"
_KNOWN = {
    plain(word)
    for table in (
        LINKS.spellings,
        GMNS_LINKS.spellings,
        FURTHER,
        NODES.spellings,
        SUPPLIES.spellings,
    )
    for name, others in table.items()
    for word in (name, *others.split(), *_OF_STREETS.split(), "xcoord", "ycoord")
}
_KNOWN_ENDS = set(re.split("[ /]", LINKS.end_spellings))


def is_known(heading: str) -> bool:
    """Whether a link's or a node's column of this heading has a meaning."""
    return plain(heading) in _KNOWN or _end(plain(heading)) in _KNOWN_ENDS
