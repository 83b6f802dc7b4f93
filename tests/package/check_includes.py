"""Refuses a standard name whose header no file includes, directly or through one of ours.

Standard headers include each other, but differently in each library, so a missing one shows only
with another compiler. clang-tidy's include-cleaner would have to compile every file on its own.
"""

import re
import sys
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]
HEADERS = {
    "algorithm": """all_of any_of binary_search clamp copy copy_n count_if equal fill fill_n find
        inplace_merge is_sorted lower_bound max min min_element minmax mismatch nth_element ranges
        sort swap_ranges transform unique""",
    "array": "array to_array",
    "atomic": "atomic atomic_thread_fence memory_order_relaxed memory_order_release "
    "memory_order_acquire memory_order_seq_cst",
    "bit": "bit_cast bit_ceil bit_floor bit_width countl_zero countr_zero endian popcount rotl",
    "cctype": "isspace toupper",
    "cfenv": "fegetround fesetround",
    "cfloat": "DBL_EPSILON DBL_MAX DBL_MIN FLT_EPSILON FLT_MAX FLT_MIN",
    "chrono": "chrono chrono_literals",
    "cmath": """asin atan ceil copysign cos exp exp2 fabs floor fmod ilogb isfinite
        isinf isnan isunordered ldexp log log2 nextafter pow rint round sin sqrt tan""",
    "condition_variable": "condition_variable cv_status",
    "cstddef": "nullptr_t ptrdiff_t size_t",
    "cstdint": """INT32_MAX INT64_MAX SIZE_MAX UINT32_MAX UINT64_MAX int8_t int32_t int64_t
        uint8_t uint16_t uint32_t uint64_t uintptr_t""",
    "cstdio": "fclose fflush fopen fread printf puts snprintf",
    "cstdlib": "_Exit abs aligned_alloc free getenv malloc strtoll strtoul",
    "cstring": "memcmp memcpy memset strlen",
    "deque": "deque",
    "exception": "current_exception exception exception_ptr make_exception_ptr rethrow_exception",
    "functional": "bit_or function greater greater_equal identity less mem_fn not_fn plus",
    "iterator": "back_inserter size ssize",
    "limits": "numeric_limits",
    "list": "list",
    "map": "map",
    "memory": "construct_at destroy_at make_shared make_unique shared_ptr unique_ptr",
    "mutex": """defer_lock mutex recursive_timed_mutex scoped_lock timed_mutex try_to_lock
        unique_lock""",
    "new": "align_val_t bad_alloc nothrow nothrow_t",
    "numbers": "numbers",
    "numeric": """accumulate exclusive_scan inclusive_scan inner_product iota midpoint partial_sum
        reduce""",
    "optional": "nullopt optional",
    "queue": "priority_queue",
    "set": "set",
    "shared_mutex": "shared_lock shared_mutex",
    "span": "span",
    "stdexcept": """domain_error invalid_argument length_error logic_error out_of_range
        overflow_error range_error runtime_error""",
    "string": "string to_string",
    "string_view": "string_view",
    "thread": "this_thread thread",
    "tuple": "apply ignore tie tuple",
    "type_traits": """conditional_t integral_constant is_base_of_v is_integral_v is_null_pointer_v
        is_same_v is_void_v remove_cvref_t type_identity_t""",
    "unordered_map": "unordered_map",
    "unordered_set": "unordered_set",
    "utility": """as_const exchange forward get in_place in_place_t index_sequence
        index_sequence_for make_index_sequence move pair swap""",
    "variant": "get_if monostate variant visit",
    "vector": "erase_if vector",
}
HEADER_OF = {name: header for header, names in HEADERS.items() for name in names.split()}
# The names from C that are written without `std::`.
BARE = r"[A-Z0-9]+_(?:MAX|MIN|EPSILON)|(?:u?int(?:\d+|ptr)|size|ptrdiff)_t"


@cache
def code_of(path):
    return re.sub(r"//.*", "", path.read_text("utf-8"))


@cache
def included(path):
    headers = set(re.findall(r"#include <(.+)>", code_of(path)))
    for name in re.findall(r'#include "(.+)"', code_of(path)):
        beside = path.with_name(Path(name).name)
        headers |= included(ROOT / "cpp" / name if "/" in name else beside)
    return headers


def missing(path):
    """Pairs of a header and a name that needs it."""
    names = {a or b for a, b in re.findall(rf"\bstd::(\w+)|\b({BARE})\b", code_of(path))}
    needs = {
        (HEADER_OF.get(name, "its header, which this check must be told"), name) for name in names
    }
    return sorted(need for need in needs if need[0] not in included(path))


if __name__ == "__main__":
    sources = sorted([*ROOT.glob("cpp/**/*.[ch]pp"), *ROOT.glob("tests/**/*.[ch]pp")])
    faults = [
        f"{path.relative_to(ROOT)}: {name} needs <{header}>"
        for path in sources
        for header, name in missing(path)
    ]
    sys.exit("\n".join(faults) or 0)
