#pragma once

#include <deque>
#include <set>

#include "proto/disk.pb.h"
#include "server/store/keys.h"
#include "server/store/tables.h"

namespace lhrs {

// A Δ-record, with one payload for each of its changes.
struct Delta {
  pb::Delta message;
  Parts payloads;

  DeltaNumber number() const { return DeltaNumber{message.number()}; }
};

// The paper's differential file: the Δ-records of one column that some member may still lack.
class DeltaLog {
 public:
  DeltaLog(const Tables& tables, ShardId shard, uint32_t column);

  // Returns the payloads as slices of the entry, which cost nothing if the batch has them again.
  Parts append(WriteBatch& batch, const Delta& delta);
  void trim(WriteBatch& batch, DeltaNumber through);
  Delta read(DeltaNumber number) const;
  // The Δ-records after `after` that change this rank.
  std::vector<DeltaNumber> touching(Rank rank, DeltaNumber after) const;
  void add_ranks_to(std::set<Rank>& ranks) const {
    for (const Entry& entry : entries_) ranks.insert(entry.ranks.begin(), entry.ranks.end());
  }

  size_t size() const { return entries_.size(); }
  // 0 if it is empty.
  DeltaNumber last() const { return entries_.empty() ? DeltaNumber{} : entries_.back().number; }
  uint64_t bytes() const { return bytes_; }

 private:
  struct Entry {
    DeltaNumber number;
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
