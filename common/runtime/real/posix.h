#pragma once

#include <filesystem>
#include <string>
#include <utility>

#include "common/base/result.h"

namespace lhrs {

using Path = std::filesystem::path;

class Descriptor {
 public:
  explicit Descriptor(int number = -1) : number_(number) {}
  Descriptor(Descriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  ~Descriptor();

  int get() const { return number_; }
  explicit operator bool() const { return number_ >= 0; }

 private:
  int number_;
};

// "cannot ACTION 'PATH': REASON", from errno.
Error system_error(std::string_view action, const Path& path);
// New files are private to their owner.
Result<Descriptor> open_path(const Path& path, int flags);
Result<std::string> read_whole_file(const Path& path);
// Leaves the old content or the new after a power cut.
Status replace_file(const Path& path, std::string_view content);
Status sync_folder(const Path& path);
// With its parents. The last one is private, and all that were made survive a power cut.
Status make_folder(const Path& path);
Status make_private(const Path& folder);
std::string host_name();

// The lock lasts as long as the descriptor. kUnavailable if another process holds it.
Result<Descriptor> lock_file(const Path& path);
// The process that holds the lock, if any. The holder itself must not ask: it would lose the lock.
std::optional<int> lock_holder(const Path& path);

}  // namespace lhrs
