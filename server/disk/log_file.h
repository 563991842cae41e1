#pragma once

#include "common/runtime/real/posix.h"
#include "common/runtime/real/real_runtime.h"

namespace lhrs {

// One log of a real Disk. It grows by runs of zeros, since a sync that changes the size of a file
// must also wait for the journal of the filesystem.
class LogFile {
 public:
  LogFile(RealRuntime& runtime, Path path);

  Bytes read() const;
  void write(uint64_t offset, ByteView bytes);
  Task<> sync();
  void shrink(uint64_t size);

 private:
  bool write_all(uint64_t offset, ByteView bytes) const;

  RealRuntime& runtime_;
  Path path_;
  std::shared_ptr<Descriptor> file_;
  uint64_t size_ = 0;
  uint32_t quick_syncs_ = 0;
};

}  // namespace lhrs
