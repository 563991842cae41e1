#pragma once

#include "common/runtime/real/posix.h"
#include "common/runtime/real/real_runtime.h"

namespace lhrs {

// One log of a real Disk. It grows by runs of zeros, since a sync that changes the size of a file
// must also wait for the journal of the filesystem. It is written in whole pages, since the system
// would first read one that it does not have in its cache.
class LogFile {
 public:
  LogFile(RealRuntime& runtime, Path path);

  Bytes read() const;
  void write(uint64_t offset, ByteView bytes);
  Task<> sync();
  void shrink(uint64_t size);

 private:
  // Returns where the bytes that it has written end.
  uint64_t write_pages(uint64_t offset, ByteView bytes);
  bool write_all(uint64_t offset, ByteView bytes) const;

  RealRuntime& runtime_;
  Path path_;
  std::shared_ptr<Descriptor> file_;
  uint64_t size_ = 0;
  uint64_t end_ = 0;   // of the last write
  std::string tail_;   // its last page, up to there
  std::string pages_;  // kept for its memory
  uint64_t since_sync_ = 0;
  uint64_t before_sync_ = 0;  // written between the last two
  uint32_t quick_syncs_ = 0;
};

}  // namespace lhrs
