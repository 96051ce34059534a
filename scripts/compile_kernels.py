"""Compile and cache some families of kernels, by solving a tiny problem of each."""

import sys

import manyflow as mf

MODULES = {"capacity": [4, 10], "cost": [5, 9]}
TRIANGLE = {"tail": [1, 2, 3], "head": [2, 3, 1], "two_way": [1, 1, 1]}
FAMILIES = {
    "routing": lambda: mf.read("bottleneck:4,2,4"),
    "design": lambda: mf.read("design:5,12,4"),
    "modular": lambda: mf.from_tables(TRIANGLE, {(1, 2): 7}, modules="any", module_table=MODULES),
}

for name in sys.argv[1:]:
    mf.solve(FAMILIES[name]())
