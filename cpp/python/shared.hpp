// An index as Python's threads share it.
//
// A binding reaches the index only inside read() or write(). They take the right lock, give up the
// GIL unless the work is brief, and let Ctrl-C stop the call. The function that they are given must
// not touch Python objects, and may be started again if it turns out not to be brief.
#pragma once

#include <functional>
#include <shared_mutex>
#include <tuple>

#include "base/fork_safe.hpp"
#include "base/shared_mutex.hpp"
#include "python/arguments.hpp"
#include "python/device.hpp"
#include "python/index.hpp"

namespace pkd::python {

template <class Interface>
class Shared {
 public:
  // `device` is the machine that the index is on, or null.
  Shared(std::unique_ptr<Interface> index, DevicePtr device)
      : index_(std::move(index)), dims_(index_->dims()), device_(std::move(device)) {
    publish();
  }
  Shared(const Shared&) = delete;
  ~Shared() {
    // Half an update cannot be freed safely, so a child that has inherited one leaves it.
    if (mutex_.is_torn()) std::ignore = index_.release();
    Py_XDECREF(labels_.load());
  }

  // These need no lock.
  [[nodiscard]] size_t dims() const { return dims_; }
  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] Id issued() const { return issued_; }
  [[nodiscard]] uint64_t version() const { return version_; }
  [[nodiscard]] const DevicePtr& device() const { return device_; }
  [[nodiscard]] const Settings& settings() const { return index_->settings(); }

  // How the first points that had any labels were labelled, or None.
  [[nodiscard]] py::handle labels() const { return labels_ ? labels_.load() : Py_None; }
  void remember(py::handle labels) {
    PyObject* none = nullptr;
    if (!labels.is_none() && labels_.compare_exchange_strong(none, labels.ptr())) labels.inc_ref();
  }
  // The reader for the arguments of one call.
  [[nodiscard]] Arguments arguments() const { return Arguments(dims_, labels(), size_, sphere); }

  // Returns f(index). Other reads may run meanwhile, except on a machine.
  template <class F>
  auto read(const F& f, size_t work = kLongWork) const {
    return call<std::shared_lock<Mutex>>([&] { return f(std::as_const(*index_)); }, work);
  }

  // The same for an update, which runs alone.
  template <class F>
  void write(const F& f, size_t work = kLongWork) {
    call<std::unique_lock<Mutex>>([&] { change(f); }, work);
  }

  // A read that costs a machine nothing.
  template <class F>
  auto inspect(const F& f) const {
    return device_ ? device_->look([&] { return f(std::as_const(*index_)); }) : read(f);
  }

  // Returns f(this index, the other). Both are on the CPU, or both on one machine.
  template <class F>
  auto read_with(const Shared& other, const F& f, size_t work = kLongWork) const {
    // Locks are taken in order of address, so two trees queried against each other cannot deadlock.
    const Shared* const low = std::min(this, &other, std::less{});
    const Shared* const high = low == this ? &other : this;
    const auto both = [&](const Interface& /*index*/) {
      std::shared_lock second(high->mutex_, std::defer_lock);
      if (low != high && !second.try_lock()) {
        Interrupt::check();  // a brief call must not wait
        second.lock();
      }
      if (!high->index_->is_quick()) Interrupt::check();
      return f(std::as_const(*index_), std::as_const(*other.index_));
    };
    return low->read(both, work);
  }

  // The next two are for Numba's code, whose thread may or may not hold the GIL. They keep it if
  // the lock is free. The index is on the CPU.
  template <class F>
  void read_from_compiled_code(const F& f) const {
    for (size_t tries = 0; tries < kTries; ++tries, std::this_thread::yield()) {
      if (const FairSharedMutex::SlotLock lock(mutex_.get()); lock) return f(*index_);
    }
    queue_up<std::shared_lock<Mutex>>([&] { f(*index_); });
  }

  template <class F>
  void write_from_compiled_code(const F& f) {
    for (size_t tries = 0; tries < kTries; ++tries, std::this_thread::yield()) {
      if (const std::unique_lock lock(mutex_, std::try_to_lock); lock) return change(f);
    }
    queue_up<std::unique_lock<Mutex>>([&] { change(f); });
  }

  // If not 0, the points are unit vectors, and distances are great circles on a sphere this large.
  double sphere = 0;

 private:
  using Mutex = ForkSafe<FairSharedMutex>;

  // Enough to outlast a small update. Queueing may need the GIL, which can take milliseconds.
  static constexpr size_t kTries = 256;

  // A lock is only ever waited for without the GIL.
  template <class Lock, class F>
  auto call(const F& f, size_t work) const {
    if (device_) return device_->call(f);
    if (is_brief(work)) {
      const Lock lock(mutex_, std::try_to_lock);
      if constexpr (std::is_void_v<decltype(f())>) {
        if (lock && index_->is_quick() && try_briefly(f)) return;
      } else {
        std::optional<decltype(f())> result;
        if (lock && index_->is_quick()) try_briefly([&] { result.emplace(f()); });
        if (result) return std::move(*result);
      }
    }
    return without_gil([&] {
      const Lock lock(mutex_);
      return f();
    });
  }

  template <class F>
  void change(const F& f) {
    const Mutex::Change changing(
        mutex_,
        "this tree is unusable, because the process was forked while another thread was updating "
        "it: build or load it again, fork between updates, or start processes with 'spawn'");
    f(*index_);
    publish();  // an update that throws has changed none of it
  }

  void publish() noexcept {
    const Counts now = index_->counts();
    issued_.store(now.issued, std::memory_order_release);
    size_.store(now.size, std::memory_order_release);
    version_.store(now.version, std::memory_order_release);
  }

  // Taking the GIL first is the only public way to be sure of giving it up. A thread without a
  // Python thread state, such as a prange's worker, cannot hold it, and cannot get it during exit.
  // So its wait has no limit.
  template <class Lock>
  void queue_up(FunctionRef<void()> f) const {
    std::optional<GilHeld> acquire;
    std::optional<GilReleased> release;
    std::optional<LimitedAtExit> limited;
    if (PyGILState_GetThisThreadState()) {
      acquire.emplace();
      release.emplace();
      limited.emplace();
    }
    const Lock lock(mutex_);
    f();
  }

  std::unique_ptr<Interface> index_;
  size_t dims_;
  DevicePtr device_;
  mutable Mutex mutex_;
  std::atomic<size_t> size_;
  std::atomic<Id> issued_;
  std::atomic<uint64_t> version_;
  std::atomic<PyObject*> labels_{nullptr};  // set at most once
};

using TreeEngine = Shared<Index>;
using RTreeEngine = Shared<RTreeIndex>;

// Returns what make() has built, on the CPU or as a call of the machine.
template <class Make>
auto share(const DevicePtr& device, const Make& make, size_t work = kLongWork) {
  decltype(make()) index;
  if (device || !is_brief(work) || !try_briefly([&] { index = make(); }))
    index = device ? device->call(make) : without_gil(make);
  using Interface = typename decltype(index)::element_type;
  return std::make_unique<Shared<Interface>>(std::move(index), device);
}

}  // namespace pkd::python
