#pragma once

#include "server/store/patches/patch.h"
#include "server/store/slots.h"

namespace lhrs {

// The patches of each record since it was last destaged. They are in the log already, as parts of
// their Δ-records, and stand there for the pages that they have changed.
class PatchJournal {
 public:
  // What a former run has left of one record.
  struct Left {
    Rank rank{};
    std::string homes;  // of its pages, before all these patches
    // Those of the first round may have reached the slot, wholly or in part. The others have not.
    std::vector<Patch> first;
    std::vector<Patch> later;
    std::map<uint32_t, uint64_t> hashes;  // of the pages that they have changed, after them all
  };

  PatchJournal(const Tables& tables, uint32_t page_size) : tables_(tables), page_size_(page_size) {}

  bool has(Place place) const;
  uint64_t bytes() const { return bytes_; }
  // `homes` are the record's before the patch. `pages` are those from `offset` on, after it.
  void add(WriteBatch& batch, Place place, std::string_view homes, const Patch& patch,
           uint32_t offset, const Bytes& pages);
  // A destaging begins, which takes in the patches so far.
  void end_round() { ++round_; }
  // It has put them into the slot, and the pages then had these homes.
  void fold(WriteBatch& batch, Place place, std::string_view homes);
  void erase(WriteBatch& batch, Place place);
  void forget_shard(ShardId shard);

  std::vector<Left> left_in(ShardId shard) const;
  static void erase_left(WriteBatch& batch, Place place);

 private:
  using Rounds = std::map<std::pair<Place, uint64_t>, uint64_t>;  // with their bytes
  void forget(Rounds::iterator from, Rounds::iterator to);

  const Tables& tables_;
  uint32_t page_size_;
  Rounds rounds_;
  uint64_t round_ = 0;
  uint32_t serial_ = 0;
  uint64_t bytes_ = 0;
};

}  // namespace lhrs
