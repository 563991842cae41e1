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
  void on_crash(size_t user);
  void on_black_out();
  // The model cannot follow an append that takes its place from a size that a power cut undoes.
  bool is_appending(size_t user) const {
    return holder_ == user && (appending_ || append_buffered_);
  }
  Task<Status> verify(Vfs& vfs);

 private:
  struct Turn {
    uint64_t number = 0;
    uint64_t black_outs = 0;
  };

  // Fails once the turn has passed, or a power cut has made the model forget what it knew.
  Status goes_on(Turn turn) const;
  Task<Status> take_turn(Vfs& vfs, FileHandle& handle, Turn turn);
  Task<Status> sync(FileHandle& handle, Turn turn);
  Task<Status> change(Vfs& vfs, FileHandle& handle, Turn turn);
  Task<Status> append(FileHandle& handle, Turn turn, std::string bytes);
  Task<Status> check(Vfs& vfs, FileHandle& handle, Turn turn);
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
  uint64_t black_outs_ = 0;
  bool appending_ = false;
  bool append_failed_ = false;
  bool append_buffered_ = false;  // it may fail yet
};

// A file that is replaced by renames and exchanges, and must always be one whole version.
Task<Status> replace_whole(World& world, Vfs& vfs, InodeId directory, std::string draft,
                           bool exchange = false);
Task<Status> check_whole(Vfs& vfs, InodeId directory);

// Ok for the failures that a full disk or a lost lease explain.
Status excused(Status status);
// The mount has said that a power cut undid its writes, or has found that it undid its file.
bool tells_of_power_cut(const Status& status);
// As the kernel does, it tries a stale name once more.
Task<Result<std::unique_ptr<FileHandle>>> open_file(Vfs& vfs, InodeId id, int flags);
Task<Result<std::string>> read_all(Vfs& vfs, FileHandle& handle, uint64_t step);

}  // namespace lhrs::sim
