#include "kdtree/rebuild.hpp"

#include "kdtree/build.hpp"

namespace pkd {

// Most jobs split one leaf: too little to be a task each.
constexpr size_t kJobsPerTask = 8;

Rebuild::Rebuild(const Storage& storage, Balance balance, const Route& route, const Batch* added,
                 Workers workers)
    : storage_(storage), added_(added) {
  const auto collect = [&](const Trail& trail) {
    for (const Visit& visit : trail) {
      if (!visit.rebuilt) continue;
      jobs_.push_back({&visit, visit.node->size + (added ? visit.changed : 0)});
      points_ += jobs_.back().size;
    }
  };
  collect(route.top);
  for (const Trail& trail : route.branches) collect(trail);
  if (jobs_.empty()) return;

  replacements_ = Buffer<char>(jobs_.size() * storage.node_bytes());
  for (size_t i = 0; i < jobs_.size(); ++i) {
    jobs_[i].replacement = &storage.nth(reinterpret_cast<Node*>(replacements_.data()), i);
  }
  threads_ = workers.threads(points_, kParallelBuild / 2);
  storage.prepare(threads_, points_);
  const size_t used = storage.arena().used();
  try {
    storage.with_precision([&]<class T>(T) { build_all<T>(balance); });
  } catch (...) {
    storage.arena().write_off(storage.arena().used() - used);
    throw;
  }
}

template <class T>
void Rebuild::build_all(Balance balance) {
  for (Job& job : jobs_) {
    if (job.size <= kParallelBuild) continue;
    Buffer<T> memory;
    build_tree(storage_, balance, flatten(job, memory, threads_), *job.replacement, threads_);
  }
  PerThread<BaseCase<T>> base_cases(threads_);
  PerThread<Buffer<T>> memory(threads_);
  parallel_blocks(jobs_.size(), kJobsPerTask, threads_,
                  [&](size_t begin, size_t end, size_t thread) {
                    for (size_t i = begin; i < end; ++i) {
                      const Node& node = *jobs_[i].visit->node;
                      if (node.axis == Node::kLeaf)
                        simd::prefetch(node.block, storage_.block_bytes(node));
                    }
                    for (Job& job : std::span(jobs_).subspan(begin, end - begin)) {
                      if (job.size > kParallelBuild) continue;
                      base_cases.get(thread, storage_, balance, thread)
                          .build(flatten(job, memory.get(thread), 1), *job.replacement);
                    }
                  });
}

template <class T>
Rows<T> Rebuild::flatten(Job& job, Buffer<T>& memory, size_t threads) const {
  const size_t dims = storage_.dims();
  const size_t stride = Rows<T>::tagged_stride(dims);
  memory.ensure(job.size * stride);
  const auto copy_leaf = [&](const Node& node, size_t offset) {
    const Id* ids = storage_.leaf(node).ids;
    for (size_t i = 0; i < node.size; ++i) {
      T* row = &memory[(offset + i) * stride];
      storage_.copy_point(node, i, row);
      simd::store(row + dims, ids[i]);
    }
  };

  const Node& top = *job.visit->node;
  if (top.is_leaf()) {
    copy_leaf(top, 0);
  } else {
    std::vector<Storage::Part> leaves;
    size_t offset = 0;
    storage_.walk(top, [&](const Node& node) {
      if (&node != &top) job.retired.push_back(&node);
      if (node.is_leaf()) leaves.push_back({&node, std::exchange(offset, offset + node.size)});
      return true;
    });
    parallel_blocks(leaves.size(), 128, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
      for (size_t i = begin; i < end; ++i) copy_leaf(*leaves[i].node, leaves[i].offset);
    });
  }

  if (added_) {
    const Rows<double> rows = added_->rows();
    const std::span<const size_t> order = added_->order(*job.visit);
    parallel_blocks(order.size(), kSweepGrain, threads, [&](size_t begin, size_t end, size_t) {
      for (size_t i = begin; i < end; ++i) {
        T* row = &memory[(top.size + i) * stride];
        for (size_t d = 0; d < dims; ++d) row[d] = T(rows[order[i]][d]);
        simd::store(row + dims, rows.id(order[i]));
      }
    });
  }
  return Rows<T>::tagged(memory.data(), job.size, dims);
}

void Rebuild::commit() noexcept {
  parallel_blocks(jobs_.size(), 8 * kJobsPerTask, threads_,
                  [&](size_t begin, size_t end, size_t thread) {
                    for (const Job& job : std::span(jobs_).subspan(begin, end - begin)) {
                      for (size_t i = job.retired.size(); i-- > 0;)
                        storage_.release(*job.retired[i], thread);
                      storage_.release(*job.visit->node, thread);
                      std::memcpy(job.visit->node, job.replacement, storage_.node_bytes());
                    }
                  });
}

}  // namespace pkd
