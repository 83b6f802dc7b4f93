// Runs the tests of what Python cannot reach.

#include <chrono>
#include <cstddef>
#include <cstdio>
#include <cstdlib>
#include <exception>
#include <thread>

#include "check.hpp"

int main() {
  // Some tests of the scheduler can fail only by waiting for ever.
  std::thread([] {
    std::this_thread::sleep_for(std::chrono::minutes(10));
    std::puts("FAILED: a test is still running after ten minutes");
    std::fflush(stdout);
    std::_Exit(1);
  }).detach();
  size_t failed = 0;
  for (const auto [name, run] : pkd::testing::all_tests()) {
    try {
      run();
    } catch (const std::exception& error) {
      std::printf("FAILED %s: %s\n", name, error.what());
      ++failed;
    }
  }
  std::printf("%zu passed, %zu failed\n", pkd::testing::all_tests().size() - failed, failed);
  return failed > 0;
}
