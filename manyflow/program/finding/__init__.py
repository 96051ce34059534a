"""Finding flow blocks in a program's matrices, with no names, indices or order to go by.

The steps, each in a module of its own, are in `blocks.with_found_blocks`. A step may guess, since a
wrong guess costs only speed: every change of form is exact whatever was guessed.
"""
