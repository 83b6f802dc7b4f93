// The cyclic Jacobi method, with a matrix in each vector lane.
//
// The closed form for a cubic's roots takes fewer steps, but loses half the digits where two
// eigenvalues are close, and needs the C library's cosine, whose bits differ between systems.
// Rotations also keep the eigenvectors orthonormal for a flat, collinear or zero matrix.
#include "geometry/jacobi.hpp"

#include <algorithm>
#include <span>

#include "base/simd.hpp"

namespace pkd {
namespace {

// As many matrices as there are lanes. Those in two dimensions have zeros for the third.
class MatrixLanes {
 public:
  void load(const double* matrices, size_t count, size_t dims) {
    for (size_t i = 0; i < 3; ++i) {
      for (size_t j = 0; j < 3; ++j) vectors_[i][j] = simd::splat(i == j ? 1.0 : 0.0);
      for (size_t j = i; j < 3; ++j) {
        const auto in_lane = [&](size_t lane) PKD_LAMBDA {
          return matrices[(std::min(lane, count - 1) * dims + i) * dims + j];
        };
        entries_[i][j] = j < dims ? simd::gather(in_lane) : simd::Doubles{};
      }
    }
  }

  // Makes entry (P, Q) zero, and returns whether any lane needed that. The other lanes keep their
  // values, so a result does not depend on the matrices beside it.
  template <size_t P, size_t Q>
  PKD_INLINE bool rotate() {
    constexpr double kRounding = 0x1p-53;
    const simd::Doubles one = simd::splat(1.0);
    const simd::Doubles off = entry(P, Q);
    const simd::Doubles p = simd::abs(entry(P, P));
    const simd::Doubles q = simd::abs(entry(Q, Q));
    // The test is against the smaller diagonal entry, so that small variances stay accurate.
    const simd::Longs needed =
        simd::abs(off) > kRounding * (simd::min(p, q) + kRounding * simd::max(p, q));
    entry(P, Q) = simd::Doubles{};
    if (!simd::bits(needed)) return false;

    const simd::Doubles theta = 0.5 * (entry(Q, Q) - entry(P, P)) / (needed ? off : one);
    const simd::Doubles root =
        (theta < 0.0 ? -one : one) / (simd::abs(theta) + simd::sqrt(theta * theta + 1.0));
    const simd::Doubles tangent = needed ? root : simd::Doubles{};
    const simd::Doubles cosine = 1.0 / simd::sqrt(tangent * tangent + 1.0);
    const simd::Doubles sine = tangent * cosine;
    const auto turn = [&](simd::Doubles& a, simd::Doubles& b) PKD_LAMBDA {
      b = sine * std::exchange(a, cosine * a - sine * b) + cosine * b;
    };
    entry(P, P) -= tangent * off;
    entry(Q, Q) += tangent * off;
    turn(entry(3 - P - Q, P), entry(3 - P - Q, Q));
    for (size_t d = 0; d < 3; ++d) turn(vectors_[P][d], vectors_[Q][d]);
    return true;
  }

  // The sort is stable, so the third axis of a matrix in two dimensions stays last.
  void sort_and_orient() {
    for (size_t i = 0; i < 3; ++i) entry(i, i) = simd::max(entry(i, i), simd::Doubles{});
    for (const size_t i : {0U, 1U, 0U}) {
      const simd::Longs rising = entry(i, i) < entry(i + 1, i + 1);
      const auto swap = [&](simd::Doubles& a, simd::Doubles& b) PKD_LAMBDA {
        const simd::Doubles first = rising ? b : a;
        b = rising ? a : b;
        a = first;
      };
      swap(entry(i, i), entry(i + 1, i + 1));
      for (size_t d = 0; d < 3; ++d) swap(vectors_[i][d], vectors_[i + 1][d]);
    }
    for (auto& vector : vectors_) {
      simd::Doubles largest = vector[0];
      for (const simd::Doubles x : vector)
        largest = simd::abs(x) > simd::abs(largest) ? x : largest;
      // Adding 0 clears the sign of a zero, which does depend on the other lanes.
      for (simd::Doubles& x : vector) x = (largest < 0.0 ? -x : x) + 0.0;
    }
  }

  void store(double* matrices, size_t count, size_t dims, double* eigenvalues) const {
    for (size_t lane = 0; lane < count; ++lane, matrices += dims * dims, eigenvalues += dims) {
      const bool absent = std::isnan(*matrices);
      for (size_t i = 0; i < dims; ++i) {
        eigenvalues[i] = absent ? kNaN : entries_[i][i][lane];
        for (size_t d = 0; d < dims; ++d)
          matrices[i * dims + d] = absent ? kNaN : vectors_[i][d][lane];
      }
    }
  }

 private:
  PKD_INLINE simd::Doubles& entry(size_t i, size_t j) {
    return entries_[std::min(i, j)][std::max(i, j)];
  }

  simd::Doubles entries_[3][3];
  simd::Doubles vectors_[3][3];  // as rows
};

// Each step of a rotation waits for a division or a root, so several vectors take turns.
constexpr size_t kInterleaved = 4;
// About four are needed. Only denormal entries, which round coarsely, might never reach zero.
constexpr size_t kMostSweeps = 32;

bool sweep(std::span<MatrixLanes> all) {
  bool rotated = false;
  for (MatrixLanes& lanes : all) rotated |= lanes.rotate<0, 1>();
  for (MatrixLanes& lanes : all) rotated |= lanes.rotate<0, 2>();
  for (MatrixLanes& lanes : all) rotated |= lanes.rotate<1, 2>();
  return rotated;
}

}  // namespace

void diagonalize(double* matrices, size_t count, size_t dims, double* eigenvalues) {
  MatrixLanes all[kInterleaved];
  for (size_t begin = 0; begin < count; begin += kInterleaved * simd::kLanes) {
    const size_t end = std::min(count, begin + kInterleaved * simd::kLanes);
    size_t used = 0;
    for (size_t row = begin; row < end; row += simd::kLanes)
      all[used++].load(matrices + row * dims * dims, end - row, dims);
    for (size_t sweeps = 0; sweeps < kMostSweeps && sweep({all, used});) ++sweeps;
    for (size_t row = begin; MatrixLanes& lanes : std::span(all, used)) {
      lanes.sort_and_orient();
      lanes.store(matrices + row * dims * dims, std::min(simd::kLanes, end - row), dims,
                  eigenvalues + row * dims);
      row += simd::kLanes;
    }
  }
}

}  // namespace pkd
