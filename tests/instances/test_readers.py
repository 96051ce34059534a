import gzip

import numpy as np
import pytest

import manyflow as mf
from tests.samples import ARCS, DEMANDS, NET, PISA, TRIPS, write_tntp

# 10 + x = 20 + (30 - x) on the two parallel links, and nothing through zone 3.
FLOWS = [2, 0, 30, 20, 10, 30]


def flows(source, **options):
    return mf.solve(mf.read(source, **options), gap=1e-12).flow


def test_tntp_with_parallel_links_unused_numbers_and_closed_zones(tmp_path):
    problem = mf.read(write_tntp(tmp_path))
    assert problem.summary()["nodes"] == 5
    assert problem.summary()["intrazonal_demand"] == 5
    links = mf.solve(problem, gap=1e-12).links
    assert links["tail"].tolist() == [1, 3, 1, 5, 5, 9]
    assert links.flow.tolist() == pytest.approx(FLOWS)
    assert links.cost.tolist() == pytest.approx([1, 1, 0, 30, 30, 0])


def test_through_zones_opens_the_short_cut(tmp_path):
    assert flows(write_tntp(tmp_path), through_zones=True) == pytest.approx([32, 30, 0, 0, 0, 0])


def test_weights_come_from_the_file_unless_given(tmp_path):
    path = write_tntp(tmp_path, "<TOLL FACTOR> 0.5\n<DISTANCE FACTOR> 1\n" + NET)
    assert flows(path)[3] == pytest.approx(23)
    assert flows(path, toll_weight=0)[3] == pytest.approx(21)


def test_other_columns_after_speed_are_not_tolls(tmp_path):
    path = write_tntp(tmp_path, NET.replace("toll link_type", "critical_speed lanes"))
    with pytest.raises(mf.InputError, match="link column 'toll'"):
        mf.read(path, toll_weight=1)


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("~ Straße\n" + text).encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.lower().replace(" ", "\t").encode(),
    ],
)
def test_tntp_as_people_save_it(tmp_path, encode):
    (tmp_path / "town_net.tntp").write_bytes(encode(NET))
    (tmp_path / "town_trips.tntp.gz").write_bytes(encode(TRIPS))
    assert flows(tmp_path) == pytest.approx(FLOWS)


def test_pisa_and_pairs_describe_the_same_problem(tmp_path):
    files = {
        "net": PISA,
        "C3.txt": ARCS,
        "D3.txt": DEMANDS,
        "swapped": "1 2 1 10\n2 3 1 10\n1 3 5 20",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert flows(tmp_path / "net") == pytest.approx([9, 10, 3])
    assert flows(tmp_path / "C3.txt") == pytest.approx([9, 10, 3])
    swapped = flows(tmp_path / "swapped", demand=tmp_path / "D3.txt", cost_first=True)
    assert swapped == pytest.approx([9, 10, 3])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5 9 10 2", "5 9 -10 2", r"line 10: capacity is negative"),
        ("5 9 10 2", "5 9 nan 2", r"line 10: capacity is not a finite number"),
        ("5 9 10 2", "5 9 ten 2", r"line 10: capacity 'ten' is not a number"),
        ("5 9 10 2", "5 9 0 2", r"line 10: BPR needs a positive capacity"),
        ("5 9 10 2", "5 9 10,5 2", r"line 10: .* decimal point"),
        ("5 9 10 2", "5 9 2", r"line 10: expected 10 fields"),
        ("5 9 10 2", "5 99 10 2", r"line 10: unknown node 99"),
        ("5 9 10 2", "5 8.5 10 2", r"line 10: head 8.5 is not a node number"),
        ("9 2 10 1 0 0.15 4 0 0 1 ;\n", "", r"line 11: .* 5 links .* truncated"),
        ("0 0.15 4 0 0 1 ;\n5 9 10 2", "0 0.15 4 0 0 1 1 ;\n5 9 10 2", r"line 9: expected 10"),
        ("<END OF METADATA>\n", "", r"line 4: <END OF METADATA> is missing"),
        ("LINKS> 6", "LINKS> six", r"line 4: <NUMBER OF LINKS> 'six' is not a number"),
    ],
)
def test_bad_network(tmp_path, old, new, message):
    with pytest.raises(mf.InputError, match=r"town_net\.tntp, " + message):
        mf.read(write_tntp(tmp_path, net=NET.replace(old, new)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 : 2.0", "3 : -2.0", r"line 7: demand is negative"),
        ("3 : 2.0", "3 : NaN", r"line 7: demand is not a finite number"),
        ("3 : 2.0", "7 : 2.0", r"line 7: unknown node: destination 7"),
        ("3 : 2.0;", "3 :", r"line 7: expected entries"),
        ("  3 : 2.0;\n", "", r"line 6: the demand adds up to 35 .* truncated"),
        ("Origin 1\n", "", r"line 5: demand comes before"),
        ("Origin 1", "Origin one", r"line 5: origin 'one' is not a number"),
    ],
)
def test_bad_trips(tmp_path, old, new, message):
    with pytest.raises(mf.InputError, match=r"town_trips\.tntp, " + message):
        mf.read(write_tntp(tmp_path, trips=TRIPS.replace(old, new)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PISA[:-6], "line 7: the file has 3 links and 1 pairs .* truncated"),
        (PISA.replace("2 3 1 10", "2 4 1 10"), "line 5: unknown node 4"),
        (PISA.replace("1 3 12", "1 8 12"), "line 7: unknown node: destination 8"),
        (DEMANDS, "line 1: this is a C/D pair demand file .* swapped"),
        (TRIPS, "line 1: this is a TNTP demand file .* swapped"),
        (ARCS, "no demand file found"),
        ("", "line 1: the file is empty"),
        ("Dear reader,", "line 1: .* known format"),
    ],
)
def test_bad_file(tmp_path, text, message):
    (tmp_path / "input").write_text(text)
    with pytest.raises(mf.InputError, match=message):
        mf.read(tmp_path / "input")


def test_missing_and_damaged_files(tmp_path):
    with pytest.raises(mf.InputError, match="nowhere: No such file"):
        mf.read(tmp_path / "nowhere")
    (tmp_path / "cut.gz").write_bytes(gzip.compress(NET.encode())[:-20])
    with pytest.raises(mf.InputError, match=r"cut\.gz: the gzip file is truncated"):
        mf.read(tmp_path / "cut.gz")


def test_unreachable_demand_names_its_pairs(tmp_path):
    trips = TRIPS.replace("37.0", "39") + "Origin 2\n1 : 1; 3 : 1;"
    with pytest.raises(mf.InputError, match="2 of 4 pairs: 2 -> 1, 2 -> 3"):
        mf.read(write_tntp(tmp_path, trips=trips))
    with pytest.raises(mf.InputError, match=r"1 -> 2.*--through-zones"):
        mf.read(write_tntp(tmp_path, net=NET.replace("NODE> 4", "NODE> 6")))


@pytest.mark.parametrize(
    ("name", "text"), [("town_net.tntp", NET), ("town_trips.tntp", TRIPS), ("town_net.tntp", PISA)]
)
def test_any_damage_gives_a_problem_or_an_input_error(tmp_path, name, text):
    random, path, outcomes = np.random.default_rng(1), write_tntp(tmp_path), set()
    scraps = ["", "-", "e999", ":", ";", "\n", " ", "nan", "<", "~", "9" * 30, "\0", ".", "_"]
    for _ in range(300):
        start = random.integers(len(text))
        stop = start + random.choice([0, 1, 3, 1000])
        (tmp_path / name).write_text(text[:start] + random.choice(scraps) + text[stop:])
        try:
            outcomes.add(type(mf.read(path)))
        except mf.InputError:
            outcomes.add(mf.InputError)
    assert outcomes == {mf.Problem, mf.InputError}
