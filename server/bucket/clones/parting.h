#pragma once

#include "server/store/shard.h"

namespace lhrs {

// What a split or merge of a whole group does to its record groups.
class Parting {
 public:
  // The cells of one rank.
  struct Census {
    uint32_t staying = 0;
    uint32_t leaving = 0;
    uint32_t staged = 0;
    uint32_t others = 0;  // dead, empty or not owned: they count in the parity, and must not move

    bool leaves_whole() const { return leaving > 0 && staying + staged + others == 0; }
  };
  struct Record {
    uint32_t column = 0;
    Rank rank{};
    pb::Cell cell;
  };
  using Stripe = std::vector<Record>;

  Parting(BucketId first_bucket, uint32_t group_size, uint32_t level, bool splits)
      : first_bucket_(first_bucket), group_size_(group_size), level_(level), splits_(splits) {}

  bool splits() const { return splits_; }
  bool leaves(const pb::Cell& cell) const;
  Census count(const Cells& cells) const;
  // Those that stay or leave.
  std::vector<Record> records_of(Rank rank, const Cells& cells) const;
  // As few stripes as there can be, none of which this step parts. Records whose hashes agree in
  // the most bits are put together, so that later splits part few of them either.
  std::vector<Stripe> sort(std::vector<Record> records) const;

 private:
  using Columns = std::vector<std::vector<Record>>;

  bool is_owned(const pb::Cell& cell, uint32_t column) const;
  Columns fill_stripes(std::span<Record> records, uint32_t bit, std::vector<Stripe>& stripes) const;

  BucketId first_bucket_;
  uint32_t group_size_;
  uint32_t level_;
  bool splits_;
};

}  // namespace lhrs
