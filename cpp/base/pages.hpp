// Large blocks, which come straight from Linux as huge pages. That cuts page faults 512-fold.
//
// The kernel clears each page that it hands out, which can be a quarter of a call's time. So while
// the team of threads exists, freed pages are kept as spares for the next blocks. At most
// kMostSpareBytes are kept, and none once memory is short.
#pragma once

#include <cstddef>

namespace pkd {

inline constexpr size_t kHugePage = size_t{2} << 20;
inline constexpr size_t kMostSpareBytes = size_t{1} << 30;

// Never on other systems, or under AddressSanitizer, which must see the true ends of a block.
bool wants_huge_pages(size_t bytes);

// Each gives null if it cannot serve.
void* take_spare_pages(size_t bytes) noexcept;
void* map_pages(size_t bytes) noexcept;
void free_pages(void* block, size_t bytes) noexcept;

// Whether to keep freed pages from now on. Turning it off also releases the spares.
void keep_spare_pages(bool keep) noexcept;
// Gives the spares back to the system.
void release_spare_pages() noexcept;

}  // namespace pkd
