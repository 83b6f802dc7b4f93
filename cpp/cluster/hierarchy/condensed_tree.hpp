// HDBSCAN's condensed tree, and its choice of clusters (Campello, Moulavi and Sander).
//
// Going down a dendrogram, lambda = 1 / height rises. A cluster splits where both sides have at
// least min_cluster_size points. At any other merge, the points of a small side just leave it.
#pragma once

#include "cluster/hierarchy/dendrogram.hpp"

namespace pkd {

// These have the meanings that scikit-learn gives them.
struct Selection {
  size_t min_cluster_size = 5;  // at least 2
  size_t max_cluster_size = SIZE_MAX;
  double epsilon = 0;
  bool leaves = false;  // or else by excess of mass
  bool allow_single_cluster = false;
};

class CondensedTree {
 public:
  // The root is cluster 0. Siblings are adjacent, and come after their parent.
  struct Cluster {
    uint32_t parent;
    uint32_t size;  // at birth
    double birth;   // a lambda, as is its death
    double death;
    double stability;      // the sum over its points of the lambda that each spends in it
    uint32_t first_child;  // 0 for a leaf
    bool selected;
  };

  struct Exit {
    size_t cluster;
    double lambda;
  };

  struct Membership {
    Buffer<Id> labels;  // numbered by first row
    Buffer<double> probabilities;
  };

  // The dendrogram has at least one merge, and must outlive this.
  CondensedTree(Dendrogram merges, const Selection& selection, Workers workers);

  [[nodiscard]] std::span<const Cluster> clusters() const { return clusters_.span(); }
  // The last cluster that a point is in, and when it leaves.
  [[nodiscard]] Exit exit_of(size_t point) const;
  [[nodiscard]] Membership membership() const;

 private:
  // A cluster is a path down the dendrogram. A run is the part of one from some merge downwards
  // that lies within one block of merges, so a path of any length has few runs.
  struct Run {
    static constexpr uint32_t kSplits = UINT32_MAX;
    static constexpr uint32_t kEnds = UINT32_MAX - 1;

    double stability;
    uint32_t last;  // merge
    uint32_t next;  // the first merge of the next run, or what the cluster does instead
  };

  void find_runs(size_t begin, size_t end);
  void note_exits(size_t node, size_t merge, std::vector<size_t>& stack) const;
  void follow_runs(size_t cluster, std::span<const uint32_t> splits);
  void select_by_excess_of_mass();
  void select_leaves();
  void merge_within_epsilon();
  void keep_highest_selected();

  Dendrogram merges_;
  Selection selection_;
  size_t n_;
  size_t threads_;
  Buffer<Cluster> clusters_;
  Buffer<Run> runs_;             // from each merge that is large enough
  Buffer<uint32_t> cluster_of_;  // the last merge of each run
  Buffer<uint32_t> exit_;        // the merge at which each point leaves its last cluster
  // Each cluster's selected ancestor, which may be itself; or kNoise.
  Buffer<Id> owner_;
};

}  // namespace pkd
