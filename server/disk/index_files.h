#pragma once

#include <rocksdb/env.h>

namespace lhrs {

// The system's files for RocksDB, but for the reads under a CachedReads.
rocksdb::Env* index_environment();

// While it lives, this thread's reads of the index fail where they would wait for the disk. RocksDB
// knows only its own cache, and handing a read to another thread costs many times what the system
// takes to answer it from memory.
class CachedReads {
 public:
  CachedReads();
  CachedReads(const CachedReads&) = delete;
  CachedReads& operator=(const CachedReads&) = delete;
  ~CachedReads();

  // RocksDB passes over some failures, so its status does not tell.
  bool missed = false;
};

}  // namespace lhrs
