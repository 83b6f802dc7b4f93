// Partial rebuilds. New subtrees are built beside the old ones, so that a failure changes nothing,
// and are swapped in by a step that cannot fail.
#pragma once

#include "kdtree/balance.hpp"
#include "kdtree/route.hpp"

namespace pkd {

class Rebuild {
 public:
  // Builds a subtree for every visit marked `rebuilt`: its points, and its rows of `added`.
  Rebuild(const Storage& storage, Balance balance, const Route& route, const Batch* added,
          Workers workers);

  void commit() noexcept;

  [[nodiscard]] size_t points() const { return points_; }

 private:
  struct Job {
    const Visit* visit;
    size_t size;
    Node* replacement = nullptr;
    std::vector<const Node*> retired{};  // parents first
  };

  template <class T>
  void build_all(Balance balance);
  template <class T>
  Rows<T> flatten(Job& job, Buffer<T>& memory, size_t threads) const;

  const Storage& storage_;
  const Batch* added_;
  std::vector<Job> jobs_;
  Buffer<char> replacements_;
  size_t points_ = 0;
  size_t threads_ = 1;
};

}  // namespace pkd
