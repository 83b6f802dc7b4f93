#include "base/pages.hpp"

#if defined(__linux__) && !defined(__SANITIZE_ADDRESS__)

#include <pthread.h>
#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <functional>
#include <mutex>
#include <new>
#include <span>

#include "base/limits.hpp"
#include "base/parallel.hpp"

namespace pkd {
namespace {

// Runs of spare pages, no two of which touch. It makes no system call but in release().
class Spares {
 public:
  // From the shortest run that is long enough.
  void* take(size_t bytes) {
    const std::scoped_lock lock(mutex_);
    Run* best = nullptr;
    for (Run& run : runs()) {
      if (run.size() >= bytes && (!best || run.size() < best->size())) best = &run;
    }
    return best ? cut(*best, bytes).data() : nullptr;
  }

  // Returns the spare bytes, or 0 if it does not keep the block.
  size_t give(std::span<char> block) {
    const std::scoped_lock lock(mutex_);
    if (!keeping || bytes_ + block.size() > kMostSpareBytes) return 0;
    for (size_t i = count_; i-- > 0;) {
      const Run run = runs_[i];
      if (run.data() + run.size() != block.data() && block.data() + block.size() != run.data())
        continue;
      cut(runs_[i], run.size());
      block = {std::min(run.data(), block.data()), run.size() + block.size()};
    }
    runs_[count_++] = block;
    bytes_ += block.size();
    return bytes_;
  }

  // Unmaps this many bytes, or all. The shortest runs go first, since they serve the fewest blocks.
  void release(size_t bytes) {
    while (bytes > 0) {
      std::unique_lock lock(mutex_);
      if (count_ == 0) return;
      Run& shortest = *std::ranges::min_element(runs(), std::less{}, &Run::size);
      const Run part = cut(shortest, std::min(bytes, shortest.size()));
      lock.unlock();
      munmap(part.data(), part.size());
      bytes -= part.size();
    }
  }

  void before_fork() { mutex_.lock(); }
  void after_fork() { mutex_.unlock(); }

  std::atomic<bool> keeping{false};

 private:
  using Run = std::span<char>;

  std::span<Run> runs() { return {runs_.data(), count_}; }

  Run cut(Run& run, size_t bytes) {
    const Run part = run.first(bytes);
    run = bytes < run.size() ? run.subspan(bytes) : runs_[--count_];
    bytes_ -= bytes;
    return part;
  }

  std::mutex mutex_;
  std::array<Run, kMostSpareBytes / kHugePage> runs_{};
  size_t count_ = 0;
  size_t bytes_ = 0;
};

constinit Spares spares;

// A forked child has no team.
[[maybe_unused]] const int kForkHandlers =
    pthread_atfork([] { spares.before_fork(); }, [] { spares.after_fork(); },
                   [] {
                     spares.after_fork();
                     keep_spare_pages(false);
                   });

bool is_memory_short(size_t spare_bytes) noexcept try {
  constexpr size_t kFreePerSpare = 4;
  return unused_memory() < kFreePerSpare * spare_bytes;
} catch (const std::bad_alloc&) {
  return true;
}

}  // namespace

bool wants_huge_pages(size_t bytes) { return bytes >= kHugePage; }

void* take_spare_pages(size_t bytes) noexcept { return spares.take(round_up(bytes, kHugePage)); }

void* map_pages(size_t bytes) noexcept {
  bytes = round_up(bytes, kHugePage);
  spares.release(bytes);  // so that spares do not add to the process's peak
  void* mapped =
      mmap(nullptr, bytes + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapped == MAP_FAILED) return nullptr;
  const size_t lead = -reinterpret_cast<uintptr_t>(mapped) % kHugePage;
  char* block = static_cast<char*>(mapped) + lead;
  if (lead) munmap(mapped, lead);
  munmap(block + bytes, kHugePage - lead);
  madvise(block, bytes, MADV_HUGEPAGE);
  return block;
}

void free_pages(void* block, size_t bytes) noexcept {
  bytes = round_up(bytes, kHugePage);
  // Under a limit on size, spares could make another library's allocation fail.
  const bool wanted = spares.keeping && !has_size_limit();
  const size_t kept = wanted ? spares.give({static_cast<char*>(block), bytes}) : 0;
  constexpr size_t kCheckEvery = size_t{32} << 20;  // bytes; asking the system reads several files
  if (kept == 0) {
    munmap(block, bytes);
  } else if (kept / kCheckEvery != (kept - bytes) / kCheckEvery && is_memory_short(kept)) {
    release_spare_pages();
  }
}

void keep_spare_pages(bool keep) noexcept {
  spares.keeping = keep;
  if (!keep) release_spare_pages();
}

void release_spare_pages() noexcept { spares.release(SIZE_MAX); }

}  // namespace pkd

#else

namespace pkd {

bool wants_huge_pages(size_t /*bytes*/) { return false; }
void* take_spare_pages(size_t /*bytes*/) noexcept { return nullptr; }
void* map_pages(size_t /*bytes*/) noexcept { return nullptr; }
void free_pages(void* /*block*/, size_t /*bytes*/) noexcept {}
void keep_spare_pages(bool /*keep*/) noexcept {}
void release_spare_pages() noexcept {}

}  // namespace pkd

#endif
