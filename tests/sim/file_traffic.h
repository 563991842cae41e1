#pragma once

#include "tests/sim/cluster.h"

namespace lhrs::sim {

// All that a file may hold: for each byte a mask of its values, which are below 64.
struct Content {
  static constexpr size_t kLargest = size_t{12} * kBlockSize;
  std::vector<uint64_t> bytes = std::vector<uint64_t>(kLargest, 1);
  std::set<uint64_t> sizes{0};

  void allow(const Content& other);
};

// Mounts take turns at one file, under its lock, and each checks what the last has left.
class FileTraffic {
 public:
  FileTraffic(World& world, InodeId file) : world_(world), file_(file) {}

  // Does nothing if another mount has the lock.
  Task<Status> step(size_t user, Vfs& vfs);
  // Its lock may now be taken from it.
  void on_silence(size_t user) { silent_.insert(user); }
  void on_black_out();
  Task<Status> verify(Vfs& vfs);

 private:
  Task<Status> take_turn(Vfs& vfs, FileHandle& handle, uint64_t turn);
  Task<Status> sync(FileHandle& handle, uint64_t turn);
  Task<Status> change(Vfs& vfs, FileHandle& handle, uint64_t turn);
  Task<Status> append(FileHandle& handle, uint64_t turn, std::string bytes);
  Task<Status> check(Vfs& vfs, FileHandle& handle, uint64_t turn);
  void set(uint64_t from, std::string_view bytes, uint64_t size);
  uint64_t size() const { return *now_.sizes.begin(); }

  World& world_;
  InodeId file_;
  Content now_;
  Content since_flush_;
  Content since_sync_;
  std::optional<size_t> holder_;
  uint64_t turns_ = 0;
  std::set<size_t> silent_;
  bool append_failed_ = false;
};

// A file that is replaced by renames, and must always be one whole version.
Task<Status> replace_whole(World& world, Vfs& vfs, InodeId directory, std::string draft);
Task<Status> check_whole(Vfs& vfs, InodeId directory);

}  // namespace lhrs::sim
