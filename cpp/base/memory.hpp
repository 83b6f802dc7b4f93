// Uninitialised buffers. Large ones sit on huge pages; see pages.hpp.
#pragma once

#include <cstddef>
#include <new>
#include <span>
#include <utility>

#include "base/pages.hpp"

namespace pkd {

// How far ahead a loop that reads or writes at random asks for its memory: about as many misses as
// a core keeps in flight.
inline constexpr size_t kGatherAhead = 24;

// A bad_alloc that says how much was needed.
class OutOfMemory : public std::bad_alloc {
 public:
  OutOfMemory(const char* subject, double bytes);
  // For the bytes of a share of a batch's queries, which alone are too many. `estimate` is for
  // the whole batch, or 0 if there is no fair one.
  OutOfMemory(const char* subject, double bytes, double share, double estimate);
  [[nodiscard]] const char* what() const noexcept override { return message_; }

 private:
  char message_[240];
};

// Whether so many more bytes could be allocated and touched. Linux would grant the allocation
// anyway, and kill the process on first touch. The size is a double so that products cannot wrap.
bool fits_in_memory(double bytes);
// Throws OutOfMemory if they could not. Every large allocation is checked too, so this is for what
// takes several of them.
void require_memory(double bytes, const char* subject = "the result");

// 64-byte aligned.
void* allocate_bytes(size_t bytes);
void free_bytes(void* block, size_t bytes) noexcept;

// For fresh memory that threads are about to write at random: has them each touch some of its pages
// first. Otherwise they would all wait for the same few pages to be cleared, and on a NUMA machine
// those would lie wherever the first thread ran. The contents are lost.
void touch_pages(void* block, size_t bytes, size_t threads);

template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t size)
      : data_(static_cast<T*>(allocate_bytes(size * sizeof(T)))), size_(size) {}
  Buffer(Buffer&& other) noexcept
      : data_(std::exchange(other.data_, nullptr)), size_(std::exchange(other.size_, 0)) {}
  Buffer& operator=(Buffer&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~Buffer() {
    if (data_) free_bytes(data_, size_ * sizeof(T));
  }

  // Makes room for `size` elements; the contents are not kept.
  void ensure(size_t size) {
    if (size > size_) *this = Buffer(size + size / 4);
  }

  // Hands the memory over.
  Buffer<char> as_bytes() && {
    Buffer<char> bytes;
    bytes.data_ = reinterpret_cast<char*>(std::exchange(data_, nullptr));
    bytes.size_ = std::exchange(size_, 0) * sizeof(T);
    return bytes;
  }

  [[nodiscard]] T* data() const { return data_; }
  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] T* begin() const { return data_; }
  [[nodiscard]] T* end() const { return data_ + size_; }
  [[nodiscard]] std::span<const T> span() const { return {data_, size_}; }
  T& operator[](size_t i) const { return data_[i]; }

 private:
  template <class>
  friend class Buffer;

  T* data_ = nullptr;
  size_t size_ = 0;
};

}  // namespace pkd
