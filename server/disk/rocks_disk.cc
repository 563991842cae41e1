#include "server/disk/rocks_disk.h"

#include <fcntl.h>
#include <rocksdb/cache.h>
#include <rocksdb/db.h>
#include <rocksdb/filter_policy.h>
#include <rocksdb/table.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <array>

#include "server/disk/index_files.h"
#include "server/disk/log_file.h"
#include "server/disk/slot_files.h"

namespace lhrs {
namespace {

// With the two write buffers, this is all the memory that RocksDB may take.
constexpr size_t kCacheSize = 64 * kMiB;
constexpr size_t kIndexBufferSize = 8 * kMiB;
// Most scans are short. One that misses again fetches four times what it has seen.
constexpr uint64_t kLeastEntriesPerFetch = 16;
// Less erasing than this is not worth a pass over the whole index.
constexpr uint64_t kErasedShareToCompact = 8;

void check(const rocksdb::Status& status) {
  if (status.ok()) return;
  using Kind = DiskFailure::Kind;
  const bool lost = status.IsCorruption() || status.IsPathNotFound() || status.IsInvalidArgument();
  if (status.IsNoSpace()) throw DiskFailure(Kind::kFull, status.ToString());
  throw DiskFailure(lost ? Kind::kCorrupt : Kind::kBroken, status.ToString());
}

// RocksDB's own log would grow beside the data, and failures reach ours through check().
class SilentLogger final : public rocksdb::Logger {
 public:
  using Logger::Logv;
  void Logv(const char* /*format*/, va_list /*arguments*/) override {}
};

rocksdb::Options index_options() {
  rocksdb::BlockBasedTableOptions blocks;
  blocks.block_cache = rocksdb::NewLRUCache(kCacheSize, 2);
  blocks.cache_index_and_filter_blocks = true;
  blocks.filter_policy.reset(rocksdb::NewBloomFilterPolicy(10));
  rocksdb::Options options;
  options.env = index_environment();
  options.table_factory.reset(rocksdb::NewBlockBasedTableFactory(blocks));
  options.compression = rocksdb::kNoCompression;
  options.level_compaction_dynamic_level_bytes = true;
  options.target_file_size_base = 16 * kMiB;
  options.write_buffer_size = kIndexBufferSize;
  options.memtable_whole_key_filtering = true;
  options.memtable_prefix_bloom_size_ratio = 0.01;
  options.create_if_missing = true;
  options.info_log = std::make_shared<SilentLogger>();
  options.allow_fallocate = false;
  options.avoid_flush_during_recovery = true;
  options.max_open_files = 256;
  options.max_manifest_file_size = kMiB;
  options.stats_dump_period_sec = 0;
  options.stats_persist_period_sec = 0;
  options.max_bgerror_resume_count = 0;
  options.avoid_unnecessary_blocking_io = true;
  return options;
}

// RocksDB reads what a killed run left in the system's cache, but later syncs only its new log.
void sync_old_logs(const Path& index) {
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator(index, ignored)) {
    if (entry.path().extension() != ".log") continue;
    const auto log = open_path(entry.path(), O_RDONLY);
    if (!log || fdatasync(log->get()) != 0) {
      throw DiskFailure(DiskFailure::Kind::kBroken, system_error("sync", entry.path()).message);
    }
  }
}

class RocksDisk final : public Disk {
 public:
  RocksDisk(RealRuntime& runtime, const Path& folder)
      : runtime_(runtime),
        folder_(folder),
        files_(runtime, folder / "slots"),
        logs_{LogFile(runtime, folder / "log-0"), LogFile(runtime, folder / "log-1")} {
    sync_old_logs(folder / "index");
    rocksdb::DB* db = nullptr;
    check(rocksdb::DB::Open(index_options(), folder / "index", &db));
    db_.reset(db);
    if (const Status synced = sync_folder(folder); !synced) {
      throw DiskFailure(DiskFailure::Kind::kBroken, synced.error().message);
    }
  }

  std::optional<std::string> get(std::string_view key) override {
    std::string value;
    std::optional<CachedReads> cached;
    if (cache_only) cached.emplace();
    const rocksdb::Status status = db_->Get({}, key, &value);
    if (cached && cached->missed) throw CacheMiss({std::string(key)});
    if (status.IsNotFound()) return std::nullopt;
    check(status);
    return value;
  }

  void scan(std::string_view from, std::string_view to, const Visitor& visit) override {
    const rocksdb::Slice end(to);
    rocksdb::ReadOptions options;
    options.iterate_upper_bound = &end;
    if (cache_only) options.read_tier = rocksdb::kBlockCacheTier;
    const std::unique_ptr<rocksdb::Iterator> cursor(db_->NewIterator(options));
    std::string reached(from);
    uint64_t seen = 0;
    for (cursor->Seek(from); cursor->Valid(); cursor->Next(), ++seen) {
      if (cache_only) reached = cursor->key().ToStringView();
      if (!visit(cursor->key().ToStringView(), cursor->value().ToStringView())) break;
    }
    if (cache_only && cursor->status().IsIncomplete())
      throw CacheMiss(
          {std::move(reached), std::min(kLeastEntriesPerFetch + 4 * seen, kEntriesPerFetch)});
    check(cursor->status());
  }

  void write(const WriteBatch& batch) override {
    rocksdb::WriteBatch rocks = translate(batch);
    check(db_->Write({}, &rocks));
  }

  Task<> write_aside(WriteBatch batch) override {
    return runtime_.offload([db = db_, rocks = std::make_shared<rocksdb::WriteBatch>(translate(
                                           batch))] { check(db->Write({}, rocks.get())); });
  }

  Task<> sync_index() override {
    return runtime_.offload([db = db_] { check(db->SyncWAL()); });
  }

  Task<> compact_index() override {
    if (written_ < kMiB / 4) co_return;
    written_ = 0;
    uint64_t keys = 0;
    db_->GetIntProperty(rocksdb::DB::Properties::kEstimateNumKeys, &keys);
    const bool whole = erased_ * kErasedShareToCompact > keys;
    if (whole) erased_ = 0;
    co_await runtime_.offload([db = db_, whole] {
      check(db->Flush({}));
      rocksdb::CompactRangeOptions options;
      options.bottommost_level_compaction = rocksdb::BottommostLevelCompaction::kForceOptimized;
      if (whole) check(db->CompactRange(options, nullptr, nullptr));
    });
  }

  Bytes read_log(uint32_t log) override { return logs_.at(log).read(); }
  void write_log(uint32_t log, uint64_t offset, ByteView bytes) override {
    logs_.at(log).write(offset, bytes);
  }
  Task<> sync_log(uint32_t log) override { return logs_.at(log).sync(); }
  void shrink_log(uint32_t log, uint64_t size) override { logs_.at(log).shrink(size); }

  void read_file(const std::string& name, uint64_t offset, ByteSpan out) override {
    files_.read(name, offset, out, cache_only);
  }
  bool write_file(const std::string& name, uint64_t offset, ByteView bytes) override {
    return files_.write(name, offset, bytes);
  }
  void punch_file(const std::string& name, uint64_t offset, uint64_t length) override {
    files_.punch(name, offset, length);
  }
  Task<> discard(std::vector<DiskRead> ranges) override {
    return files_.discard(std::move(ranges));
  }
  void remove_file(const std::string& name) override { files_.remove(name); }
  std::vector<std::string> list_files() override { return files_.list(); }
  Task<> sync_files() override { return files_.sync(); }

  DiskSpace space() override {
    struct statvfs usage{};
    struct stat status{};
    if (statvfs(folder_.c_str(), &usage) != 0 || stat(folder_.c_str(), &status) != 0) {
      throw DiskFailure(DiskFailure::Kind::kBroken, system_error("measure", folder_).message);
    }
    return {usage.f_blocks * usage.f_frsize, usage.f_bavail * usage.f_frsize, status.st_dev};
  }

  // A failure is left for the read that follows.
  Task<> fetch(DiskRead read) override {
    if (read.length > 0) return files_.fetch(std::move(read));
    const auto work = [db = db_, key = read.name, more = read.offset] {
      if (more == 0) {
        rocksdb::PinnableSlice value;
        db->Get({}, db->DefaultColumnFamily(), key, &value).PermitUncheckedError();
        return;
      }
      const std::unique_ptr<rocksdb::Iterator> cursor(db->NewIterator({}));
      cursor->Seek(key);
      for (uint64_t seen = 0; seen < more && cursor->Valid(); ++seen) cursor->Next();
    };
    return runtime_.offload(work, RealRuntime::Threads::kReaders);
  }

 private:
  rocksdb::WriteBatch translate(const WriteBatch& batch) {
    size_t size = 0;
    for (const auto& entry : batch.entries()) size += entry.key.size() + entry.value.size() + 16;
    rocksdb::WriteBatch rocks(size);
    for (const auto& [action, key, value] : batch.entries()) {
      if (action == WriteBatch::Action::kPut) {
        check(rocks.Put(key, value.text()));
        continue;
      }
      check(action == WriteBatch::Action::kErase ? rocks.Delete(key)
                                                 : rocks.DeleteRange(key, prefix_end(key)));
      ++erased_;
    }
    written_ += size;
    return rocks;
  }

  RealRuntime& runtime_;
  Path folder_;
  SlotFiles files_;
  std::array<LogFile, 2> logs_;
  std::shared_ptr<rocksdb::DB> db_;  // blocking work may outlive the disk
  uint64_t written_ = 0;
  uint64_t erased_ = 0;
};

}  // namespace

std::unique_ptr<Disk> open_rocks_disk(RealRuntime& runtime, const Path& folder) {
  return std::make_unique<RocksDisk>(runtime, folder);
}

}  // namespace lhrs
