#pragma once

#include <deque>

#include "proto/disk.pb.h"
#include "server/store/keys.h"
#include "server/store/tables.h"

namespace lhrs {

// A Δ-record, with one payload for each of its changes.
struct Delta {
  pb::Delta message;
  Parts payloads;
};

// The paper's differential file: the Δ-records of one column that some member may still lack.
class DeltaLog {
 public:
  DeltaLog(const Tables& tables, ShelfId shelf, uint32_t column);

  void append(WriteBatch& batch, const Delta& delta);
  void trim(WriteBatch& batch, uint64_t through);
  Delta read(uint64_t number) const;
  // The Δ-records after `after` that change this rank.
  std::vector<uint64_t> touching(Rank rank, uint64_t after) const;

  size_t size() const { return entries_.size(); }
  uint64_t bytes() const { return bytes_; }

 private:
  struct Entry {
    uint64_t number;
    uint64_t bytes;
    std::vector<Rank> ranks;
  };
  void remember(const pb::Delta& delta, uint64_t bytes);

  const Tables& tables_;
  std::string prefix_;
  std::deque<Entry> entries_;
  uint64_t bytes_ = 0;
};

}  // namespace lhrs
