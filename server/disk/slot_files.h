#pragma once

#include <map>
#include <memory>
#include <set>

#include "common/runtime/disk.h"
#include "common/runtime/real/posix.h"
#include "common/runtime/real/real_runtime.h"

namespace lhrs {

// The file half of a real Disk; see there for what each method promises.
class SlotFiles {
 public:
  SlotFiles(RealRuntime& runtime, Path folder);

  void read(const std::string& name, uint64_t offset, ByteSpan out, bool cache_only);
  Task<> fetch(DiskRead read);
  bool write(const std::string& name, uint64_t offset, ByteView bytes);
  void punch(const std::string& name, uint64_t offset, uint64_t length);
  Task<> discard(std::vector<DiskRead> ranges);
  void remove(const std::string& name);
  std::vector<std::string> list() const;
  Task<> sync();

 private:
  using File = std::shared_ptr<Descriptor>;
  File open(const std::string& name, bool create);

  Task<> keep_writing_back();

  RealRuntime& runtime_;
  Path folder_;
  std::map<std::string, File> open_;
  // Kept open until they are synced: only the descriptor that wrote is sure to hear of an error.
  std::set<File> unsynced_;
  bool names_changed_ = true;
  bool syncing_ = false;
  std::set<File> to_write_back_;
  Scope write_back_;
};

}  // namespace lhrs
