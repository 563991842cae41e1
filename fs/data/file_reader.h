#pragma once

#include "fs/data/open_file.h"
#include "fs/data/read_streams.h"

namespace lhrs {

// Reads through one handle. It fetches whole blocks ahead of those that follow each other.
class FileReader {
 public:
  FileReader(OpenFile& file, bool read_ahead) : file_(file), read_ahead_(read_ahead) {}

  // Starts to fetch a small file, which counts only if its inode proves to be still the same.
  void expect(const pb::Inode& inode);
  // Shorter than asked only at the end of the file.
  Task<Result<Parts>> read(uint64_t offset, uint64_t length);
  // The first offset from this one on that has data, or that has none. ENXIO past the end.
  Task<Result<uint64_t>> seek(uint64_t offset, bool to_data);

 private:
  class Fetch;
  struct Reading {
    Parts parts;
    bool suspect = false;  // the blocks look as they would after a truncation
  };

  Task<Result<Reading>> read_as_of(const pb::Inode& inode, const Bytes& head, uint64_t offset,
                                   uint64_t length);
  void plan_ahead(const pb::Inode& inode, uint64_t offset, uint64_t end);
  Task<> give_way_when_idle();
  static Task<Result<Blocks::Piece>> read_piece(const Blocks& blocks, std::shared_ptr<Fetch> fetch,
                                                uint64_t offset, uint32_t length);

  // For a piece that starts within the head. `beyond` is empty if it also ends there.
  static Task<Result<Blocks::Piece>> join_head(Bytes head, uint32_t room,
                                               std::optional<Task<Result<Blocks::Piece>>> beyond);

  OpenFile& file_;
  bool read_ahead_;
  ReadStreams streams_;
  uint64_t data_version_ = 0;
  std::map<uint64_t, std::shared_ptr<Fetch>> ahead_;
  Scope watch_;
};

}  // namespace lhrs
