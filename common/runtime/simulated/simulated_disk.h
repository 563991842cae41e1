#pragma once

#include <array>
#include <deque>

#include "common/runtime/disk.h"
#include "common/runtime/simulated/world.h"

namespace lhrs {

// A folder that outlives its process, and that loses or tears what was not synced at a power cut.
class SimulatedDisk final : public Disk {
 public:
  explicit SimulatedDisk(World& world) : world_(world) {}

  // The process whose clock the syncs wait on.
  void attach(Runtime& runtime) { runtime_ = &runtime; }
  void cut_power();
  void wipe();
  // Spoils a byte of some file. False if there is none.
  bool flip_bit();
  // Spoils these bytes. False if no file holds them.
  bool spoil(std::string_view bytes);
  // As a power cut that takes all that was written since the copy was made.
  void go_back_to(const SimulatedDisk& copy);
  // The next sync fails, and takes what it should have written with it.
  void fail_next_sync(bool fails) { sync_fails_ = fails; }
  // What other programs leave free, with and without the node's reserve.
  enum class Room : uint8_t { kPlenty, kOnlyReserve, kNone };
  Room room = Room::kPlenty;
  uint64_t capacity = kGiB;  // of which the files take their share
  // No sync or fetch ends before this time of the world.
  Time hangs_until;
  // Until this time of the world, each sync takes 400 ms more.
  Time crawls_until;
  Duration sync_time = 100us;  // at least
  Duration read_time = 50us;   // at least, and mostly under twice as long
  // Reads of files that would have stopped the process, while every read is cold.
  uint64_t stalls = 0;
  uint64_t index_stalls = 0;
  // Of files: all that was read, and what of that came from the platter.
  uint64_t read_bytes = 0;
  uint64_t fetched_bytes = 0;

  std::optional<std::string> get(std::string_view key) override;
  void scan(std::string_view from, std::string_view to, const Visitor& visit) override;
  void write(const WriteBatch& batch) override;
  Task<> write_aside(WriteBatch batch) override;
  Task<> sync_index() override;
  Task<> compact_index() override { return sync_index(); }
  Bytes read_log(uint32_t log) override { return Bytes::copy_of(logs_[std::to_string(log)]); }
  void write_log(uint32_t log, uint64_t offset, ByteView bytes) override;
  Task<> sync_log(uint32_t log) override;
  void shrink_log(uint32_t log, uint64_t size) override;
  void read_file(const std::string& name, uint64_t offset, ByteSpan out) override;
  bool write_file(const std::string& name, uint64_t offset, ByteView bytes) override;
  void punch_file(const std::string& name, uint64_t offset, uint64_t length) override;
  Task<> discard(std::vector<DiskRead> ranges) override;
  void remove_file(const std::string& name) override;
  std::vector<std::string> list_files() override;
  Task<> sync_files() override;
  DiskSpace space() override;
  Task<> fetch(DiskRead read) override;

 private:
  using Entries = std::map<std::string, std::string, std::less<>>;
  struct IndexUndo {
    uint64_t batch;
    std::string key;
    std::optional<std::string> value;
  };
  struct FileUndo {
    uint64_t number;
    std::string name;
    uint64_t offset;
    std::string bytes;
  };

  void overwrite(Entries& files, std::deque<FileUndo>& undo, const std::string& name,
                 uint64_t offset, ByteView bytes);
  void tear(Entries& files, std::deque<FileUndo>& undo);
  void set(const std::string& key, std::optional<std::string> value);
  void look_in_cache(std::string_view name, uint64_t offset, uint64_t length);
  Task<> wait_while_hung();
  Task<> wait_for_platter();

  World& world_;
  Runtime* runtime_ = nullptr;
  Entries index_;
  Entries logs_;
  Entries files_;
  uint64_t writes_ = 0;
  std::deque<IndexUndo> index_undo_;
  std::deque<FileUndo> file_undo_;
  std::array<std::deque<FileUndo>, 2> log_undo_;
  std::deque<DiskRead> fetched_;
  bool sync_fails_ = false;
};

}  // namespace lhrs
