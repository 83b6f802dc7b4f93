#pragma once

#include <cstddef>

namespace pkd {

// Finds the eigenvalues and eigenvectors of `count` covariance matrices in two or three dimensions.
//
// Only the upper triangle of a matrix is read. Its eigenvectors replace its rows, each with its
// largest component positive. The eigenvalues are in the same order, which is descending, and are
// never negative. A matrix that starts with NaN gives only NaN.
void diagonalize(double* matrices, size_t count, size_t dims, double* eigenvalues);

}  // namespace pkd
