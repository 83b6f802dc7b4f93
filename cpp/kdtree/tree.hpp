// The Pkd-tree (Men, Shen, Gu and Sun): one weight-balanced kd-tree with batch updates.
//
// Const members may run side by side; the caller keeps updates apart from everything else. An
// update that throws leaves the same points in the tree.
#pragma once

#include <mutex>
#include <optional>
#include <stdexcept>
#include <string>

#include "base/fork_safe.hpp"
#include "geometry/norm.hpp"
#include "kdtree/balance.hpp"
#include "kdtree/directory.hpp"

namespace pkd {

struct Settings {
  // Keeps row numbers in the base case within 32 bits.
  static constexpr size_t kMaxLeafSize = size_t{1} << 30;
  // The points of such a leaf are one bit mask of candidates.
  static constexpr size_t kFastLeafSize = 64;

  Balance balance;
  // Empty, or each axis's length: infinite where it does not wrap.
  std::vector<double> period;
};

using Deliver = FunctionRef<void(Buffer<Id>)>;

class Tree {
 public:
  Tree(const AnyRows& points, Settings settings, Workers workers);
  // `finest` is that of the coordinates' Magnitudes, if it is known.
  Tree(Storage storage, Settings settings, Id issued, size_t points_rebuilt,
       std::optional<double> finest = {});

  [[nodiscard]] const Storage& storage() const { return storage_; }
  [[nodiscard]] const Settings& settings() const { return settings_; }
  [[nodiscard]] size_t dims() const { return storage_.dims(); }
  [[nodiscard]] size_t size() const { return storage_.size(); }
  [[nodiscard]] Id issued() const { return issued_; }
  // Rises whenever points come, go or move.
  [[nodiscard]] uint64_t version() const { return version_; }
  [[nodiscard]] size_t points_rebuilt() const { return points_rebuilt_; }
  [[nodiscard]] size_t bytes() const;

  // Lower bounds, for when its points are queries.
  [[nodiscard]] Magnitudes magnitudes() const { return {0, finest()}; }
  // If not, as after a load, magnitudes() and guard() may have to read every leaf.
  [[nodiscard]] bool knows_magnitudes() const { return finest_.is_known(); }
  // The norm with which to search it for such queries; see Norm::guarded().
  [[nodiscard]] Norm guard(Norm norm, Magnitudes queries) const {
    if (!settings_.period.empty()) queries.least = 0;  // wrapping can make any coordinate zero
    return norm.guarded(dims(), queries, [this] { return finest(); });
  }

  // Returns the first of the new, consecutive ids.
  Id insert(Rows<double> points, Workers workers);
  // Returns how many were removed.
  size_t erase(std::span<const Id> ids, Workers workers);
  // Gives live, distinct ids these coordinates, a row each.
  void move(std::span<const Id> ids, Rows<double> points, Workers workers);
  // These hand their result over before they commit, so that a failure to take it loses no point.
  // The id that each row removes, or -1:
  void erase_points(Rows<double> points, Workers workers, Deliver deliver);
  // The ids that were in the box, or else outside it, ascending:
  void erase_box(Box box, bool outside, Workers workers, Deliver deliver);

  [[nodiscard]] Buffer<Id> ids(Workers workers) const;
  [[nodiscard]] Buffer<double> points(std::span<const Id> ids, Workers workers) const;
  // A row for every id issued; NaN for those deleted.
  [[nodiscard]] Buffer<double> data(Workers workers) const;

  // Moves leaves out of a file, into memory of the tree's own.
  void detach(Workers workers);

 private:
  friend void validate(const Tree& tree);

  [[nodiscard]] double finest() const;
  // The directory, or null if the caller should read every leaf's ids instead.
  [[nodiscard]] const Directory* directory(Workers workers) const;
  // Runs a deletion of these ids, and leaves it to be committed.
  void remove_ids(std::span<const Id> ids, class TwoRoundDelete& deletion, Workers workers);
  // Returns how many points were rebuilt, or nothing if an id is not live; nothing has then moved.
  std::optional<size_t> delete_and_insert(Rows<double> moved, Workers workers);
  size_t finish_erase(TwoRoundDelete& deletion, Workers workers);
  void finish_update(size_t points_rebuilt, Workers workers) noexcept;

  FinestCoordinate finest_;
  Storage storage_;
  Settings settings_;
  Id issued_ = 0;
  uint64_t version_ = 0;
  size_t points_rebuilt_ = 0;
  // Any of several queries may build the directory. It has a value only once it is complete, so a
  // child that is forked meanwhile has none.
  mutable ForkSafe<std::timed_mutex> directory_mutex_;
  mutable std::optional<Directory> directory_;
  mutable size_t sweeps_ = 0;  // made for want of the directory
};

inline std::out_of_range deleted_id(Id id) {
  return std::out_of_range("id " + std::to_string(id) + " has been deleted");
}

// Throws std::out_of_range unless every id is in [0, issued).
void require_issued(std::span<const Id> ids, Id issued, Workers workers = {1});
// Once a search for these ids has missed one, throws std::out_of_range for the first that is
// deleted.
[[noreturn]] void refuse_deleted(const Storage& storage, std::span<const Id> ids, Workers workers);
// Throws std::invalid_argument if an id is repeated.
void require_distinct(std::span<const Id> ids);

}  // namespace pkd
