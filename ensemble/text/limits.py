"""How large a text may be. Each limit keeps the time and the stack that reading takes small."""

FILE_BYTES = 1_000_000  # with comments
LINES = 50_000
CHARACTERS = 100_000  # without comments, once arrays are written out
STATES = 1_000
NAME_LENGTH = 64
BRACKETS = 40  # The parser takes up to 8 of Python's 1,000 frames for each level.
DEPTH = 200  # Operations inside one another, through functions too; up to 3 frames each.
TERMS = 50_000  # numbers, names and operations, once functions and sums are written out
