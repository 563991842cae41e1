#include "server/disk/index_files.h"

#include <fcntl.h>
#include <rocksdb/file_system.h>
#include <sys/uio.h>

#include "common/runtime/real/posix.h"

namespace lhrs {
namespace {

CachedReads*& cached_reads() {
  thread_local CachedReads* current = nullptr;
  return current;
}

rocksdb::IOStatus miss() {
  cached_reads()->missed = true;
  return rocksdb::IOStatus::Busy();
}

class TableFile final : public rocksdb::FSRandomAccessFileOwnerWrapper {
 public:
  TableFile(std::unique_ptr<rocksdb::FSRandomAccessFile> plain, Descriptor file)
      : FSRandomAccessFileOwnerWrapper(std::move(plain)), file_(std::move(file)) {
    // Even a read that fails starts the system's readahead.
    posix_fadvise(file_.get(), 0, 0, POSIX_FADV_RANDOM);
  }

  rocksdb::IOStatus Read(uint64_t offset, size_t size, const rocksdb::IOOptions& options,
                         rocksdb::Slice* result, char* scratch,
                         rocksdb::IODebugContext* debug) const override {
    if (cached_reads() == nullptr)
      return target()->Read(offset, size, options, result, scratch, debug);
    const iovec room{scratch, size};
    *result = {};
    if (std::cmp_not_equal(preadv2(file_.get(), &room, 1, static_cast<off_t>(offset), RWF_NOWAIT),
                           size))
      return miss();
    *result = {scratch, size};
    return rocksdb::IOStatus::OK();
  }

 private:
  Descriptor file_;  // RocksDB does not tell its own
};

class IndexFiles final : public rocksdb::FileSystemWrapper {
 public:
  IndexFiles() : FileSystemWrapper(Default()) {}

  const char* Name() const override { return "lhrsfs"; }

  rocksdb::IOStatus NewRandomAccessFile(const std::string& path,
                                        const rocksdb::FileOptions& options,
                                        std::unique_ptr<rocksdb::FSRandomAccessFile>* result,
                                        rocksdb::IODebugContext* debug) override {
    if (cached_reads() != nullptr) return miss();
    rocksdb::IOStatus opened = target()->NewRandomAccessFile(path, options, result, debug);
    if (!opened.ok()) return opened;
    // Without it, every read under a CachedReads is a miss.
    auto file = open_path(path, O_RDONLY | O_NOATIME);
    *result =
        std::make_unique<TableFile>(std::move(*result), file ? std::move(*file) : Descriptor());
    return opened;
  }
};

}  // namespace

rocksdb::Env* index_environment() {
  // Never destroyed, since RocksDB's threads may outlive main.
  static rocksdb::Env* const environment =
      rocksdb::NewCompositeEnv(std::make_shared<IndexFiles>()).release();
  return environment;
}

CachedReads::CachedReads() { cached_reads() = this; }

CachedReads::~CachedReads() { cached_reads() = nullptr; }

}  // namespace lhrs
