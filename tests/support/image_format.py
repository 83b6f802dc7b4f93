"""Format 1, written from docs/file-format.md, to edit images behind the checksums' backs."""

import numpy as np

HEADER = 6
MASK = 2**64 - 1


def checksum(words):
    total = len(words)
    for word in words.tolist():
        total = (((total << 29 | total >> 35) & MASK) ^ word) * 0x9E3779B97F4A7C15 & MASK
    return total


def words_of(tree):
    return tree.__getstate__()["image"].view(np.uint64).copy()


def leaf_spans(words):
    """Where each leaf of a sound kd-tree image has its checksum, and where its block ends."""
    table = iter(words[HEADER : HEADER + int(words[2])].tolist())
    dims, precision, *_, periodic = (next(table) for _ in range(7))
    for _ in range(periodic):
        next(table)
    spans, at = [], HEADER + int(words[2])
    for tag in table:
        size = next(table)
        if tag & 2**31:
            for _ in range(2 * dims):
                next(table)
            columns = dims * precision if tag & 1 else 0
            spans.append((at, at := at + 1 + (size + size % 2) * (8 + columns) // 8))
    return spans


def reseal(words, spans=()):
    """Makes the checksums agree with whatever the words now hold."""
    for begin, end in spans:
        words[begin] = checksum(words[begin + 1 : end])
    table_end = HEADER + int(words[2])
    if int(words[1]) >> 32 == 2:
        words[HEADER + 2] = checksum(words[table_end : table_end + int(words[3])])
    words[4] = checksum(words[HEADER:table_end])
    words[5] = checksum(words[:5])
    return words
