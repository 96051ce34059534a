"""One small network in each file format."""

NET = """<NUMBER OF ZONES> 3
<NUMBER OF NODES> 9
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 6
<END OF METADATA>
~ init_node term_node capacity length free_flow_time b power speed toll link_type ;
1 3 10 1 1 0 0 0 0 1 ;
3 2 10 1 1 0 0 0 0 1 ;
1 5 10 1 0 0.15 4 0 0 1 ;
5 9 10 2 10 1 1 0 0 1 ;
5 9 10 4 20 0.5 1 0 8 1 ;
9 2 10 1 0 0.15 4 0 0 1 ;
"""
TRIPS = """<NUMBER OF ZONES> 3
<TOTAL OD FLOW> 37.0
<END OF METADATA>

Origin 1
  1 : 5.0;  2 : 30.0;
  3 : 2.0;
"""
PISA = """3
3
2
1 2 1 10
2 3 1 10
1 3 5 20
1 3 12
2 3 1
"""
ARCS = "1 2 10 1\n2 3 10 1\n1 3 20 5\n"
DEMANDS = "1 3 12\n2 3 1\n"


def write_tntp(folder, net=NET, trips=TRIPS):
    (folder / "town_net.tntp").write_text(net)
    (folder / "town_trips.tntp").write_text(trips)
    return folder / "town_net.tntp"


MNETGEN = {
    "nod": "2\n4\n5\n2\n",
    "arc": """1 1 3 1 1 -1 1
2 2 3 1 2 -1 0
3 3 4 1 1 -1 2
4 1 4 1 9 3 0
5 2 4 1 8 -1 0
1 1 3 2 1 -1 1
3 3 4 2 1 -1 2
4 1 4 2 4 -1 0
""",
    "mut": "1 7\n2 8\n",
    "sup": "1 1 4\n2 1 2\n4 1 -6\n1 2 5\n3 2 -1\n4 2 -4\n",
}
"""Link 3 -> 4 goes first to commodity 1, which gains more from it. The optimum is 27."""


def write_mnetgen(folder, **changed):
    for suffix, text in (MNETGEN | changed).items():
        (folder / f"small.{suffix}").write_text(text)
    return folder / "small.nod"


CANAD = """ MULTIGEN.DAT:
3 3 2
1 2 1 10 5 1 1
2 3 1 10 5 1 2
1 3 3 20 30 1 3
1 3 6
2 3 1
"""
MULGEN = """3 3 2
1 2 5 10 1
1 1 6
2 3 5 10 2
1 1 4
2 1 1
1 3 30 20 1
1 3 6
1 1 6
1 3 -6
2 2 1
2 3 -1
"""
