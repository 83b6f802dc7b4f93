#include "search/knn/cooperative.hpp"

#include <deque>
#include <mutex>
#include <queue>
#include <thread>

#include "base/instrumentation.hpp"
#include "base/random.hpp"

namespace pkd {
namespace {

// Besides the one for unlikely nodes.
size_t likely_queues() { return overrides.node_queues.value_or(2); }
// A subtree this small is one thread's job.
size_t scan_size() { return overrides.scan_size.value_or(8192); }

class NodeQueues {
 public:
  explicit NodeQueues(const Node& root) : queues_(likely_queues() + 1) { push(root, true, 0); }

  // An unlikely node waits until the others are done, when the bound may well rule it out.
  void push(const Node& node, bool likely, uint64_t coin) {
    Queue& queue = likely ? queues_[coin % (queues_.size() - 1)] : queues_.back();
    ++unfinished_;
    const std::scoped_lock lock(queue.mutex);
    queue.nodes.push_back(&node);
    ++waiting_;
  }

  // Null when the search is over. Empty queues do not show that, as the paper's pseudocode has it:
  // a node that another thread holds may yet add children. So nodes are counted until finished.
  // It is also null after a long wait. The threads that hold nodes then finish the search.
  const Node* pop(uint64_t coin) {
    constexpr size_t kMostYields = 1000;  // on an idle CPU, about as long as the team spins
    for (size_t yields = 0; unfinished_ > 0 && yields < kMostYields; ++yields) {
      if (const Node* node = waiting_ > 0 ? take(coin) : nullptr) {
        --waiting_;
        return node;
      }
      Interrupt::check();
      std::this_thread::yield();
    }
    return nullptr;
  }

  void finish_node() { --unfinished_; }

 private:
  struct alignas(64) Queue {
    std::mutex mutex;
    std::deque<const Node*> nodes;

    const Node* take(bool latest) {
      const std::scoped_lock lock(mutex);
      if (nodes.empty()) return nullptr;
      const Node* node = latest ? nodes.back() : nodes.front();
      latest ? nodes.pop_back() : nodes.pop_front();
      return node;
    }
  };

  const Node* take(uint64_t coin) {
    if (const Node* node = queues_[coin % (queues_.size() - 1)].take(false)) return node;
    for (Queue& queue : queues_) {
      // The latest unlikely nodes are the deepest, and so the nearest.
      if (const Node* node = queue.take(&queue == &queues_.back())) return node;
    }
    return nullptr;
  }

  std::vector<Queue> queues_;
  std::atomic<size_t> unfinished_{0};
  std::atomic<size_t> waiting_{0};  // in the queues, so that an idle thread need take no lock
};

// The k least distances that any thread has seen. Bounded by its own results alone, as in the
// paper, each of t threads would search as far as the (t k)-th neighbour.
class SharedBound {
 public:
  SharedBound(const Minkowski& metric, size_t k) : metric_(metric), k_(k) {}

  [[nodiscard]] double get() const { return bound_.load(std::memory_order_relaxed); }

  void offer(const Block& block, uint64_t mask) {
    const std::scoped_lock lock(mutex_);
    for_each_bit(mask, [&](size_t i) {
      least_.push(block.distances[i]);
      if (least_.size() > k_) least_.pop();
    });
    if (least_.size() == k_) bound_.store(metric_.tied(least_.top()), std::memory_order_relaxed);
  }

 private:
  const Minkowski& metric_;
  size_t k_;
  std::mutex mutex_;
  std::priority_queue<double> least_;
  std::atomic<double> bound_{kInfinity};
};

// A thread's own collector, kept in step with the shared bound.
template <class Collector>
struct Cooperating {
  Collector& own;
  SharedBound& shared;

  [[nodiscard]] double bound() const { return simd::min(shared.get(), own.bound()); }
  [[nodiscard]] Needs needs() const { return own.needs(); }
  PKD_INLINE void take(Block& block) {
    own.tighten(shared.get());
    if (!block.near) return;
    own.take(block);
    shared.offer(block, block.within(own.bound()));
  }
};

// One thread's part in the search. Its collector must have been started.
template <class Traversal, class Collector>
void cooperate(const Storage& storage, NodeQueues& queues, const double* query,
               Traversal& traversal, Cooperating<Collector> collector, uint64_t seed) {
  Random coins(seed);
  for (const Node* node = nullptr; (node = queues.pop(coins.next())); queues.finish_node()) {
    Interrupt::check();
    if (traversal.reach(*node, query) > collector.bound()) continue;
    if (node->is_leaf() || node->size <= scan_size()) {
      traversal.search_below(*node, query, collector);
      continue;
    }
    const Node* children[2] = {&Storage::left(*node), &storage.right(*node)};
    const double reach[2] = {traversal.reach(*children[0], query),
                             traversal.reach(*children[1], query)};
    const size_t near = reach[1] < reach[0];
    if (reach[1 - near] <= collector.bound()) queues.push(*children[1 - near], false, 0);
    if (reach[near] <= collector.bound()) queues.push(*children[near], true, coins.next());
  }
}

}  // namespace

double search_cooperatively(const PlannedSearch& search, const double* query, Id tag,
                            double upper_bound, const ResultWriter& writer) {
  const Storage& storage = search.storage();
  // Its roots and ties serve for p = 2 as well, so the collectors need only this one metric.
  const Minkowski any_norm(storage.dims(), search.options.norm, search.period);
  using Nearest = NearestMany<Minkowski>;
  const double limit = reduce_exclusive(any_norm, upper_bound);
  const size_t threads = cooperating_threads(search);
  PerThread<Nearest> nearest(threads);
  NodeQueues queues(storage.root());
  SharedBound bound(any_norm, writer.k);
  std::atomic<size_t> measured{0};
  parallel_for(threads, threads, [&](size_t member, size_t /*thread*/) {
    Nearest& own = nearest.get(member, any_norm, writer.k);
    own.start(limit);
    const auto take_part = [&]<class Metric>(const Metric& metric) {
      Traversal<Metric> traversal(storage, metric, search.options.eps, search.mask);
      cooperate(storage, queues, query, traversal, Cooperating<Nearest>{own, bound}, member);
      measured += traversal.measured();
    };
    search.options.norm.is_euclidean() && search.period.empty()
        ? take_part(Euclidean<0>(storage.dims()))
        : take_part(any_norm);
  });
  Nearest& all = *nearest.find(0);
  for (size_t member = 1; member < threads; ++member) all.merge(*nearest.find(member));
  writer.write_checked(any_norm, limit, query, tag, all.finish());
  count_work(work_done.cooperated, 1);
  return double(measured) * double(storage.dims());
}

}  // namespace pkd
