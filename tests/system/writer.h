#pragma once

#include <atomic>
#include <thread>
#include <vector>

#include "common/base/bytes.h"
#include "common/base/units.h"
#include "common/runtime/real/posix.h"

namespace lhrs::system {

// Overwrites, extends and syncs one file without pause, and knows what each page must hold.
class Writer {
 public:
  explicit Writer(const Path& file, uint64_t largest = 256 * kMiB);

  // Returns once it has synced so many more times, or has failed.
  void await_syncs(uint64_t count) const;
  // The error that ended it early, if any.
  std::string stop();
  Duration longest_stall() const { return longest_stall_; }
  // After it has stopped: the first page that is not as it was last synced or written, if any.
  std::string verify(const Path& file) const;

 private:
  struct Page {
    uint64_t synced = 0;
    uint64_t written = 0;
  };
  void work(const std::stop_token& stop);

  Descriptor file_;
  uint64_t largest_;
  std::vector<Page> pages_;
  std::atomic<uint64_t> syncs_ = 0;
  std::atomic<bool> ended_ = false;
  std::string error_;
  Duration longest_stall_{};
  std::jthread thread_;
};

}  // namespace lhrs::system
