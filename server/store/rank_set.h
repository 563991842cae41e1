#pragma once

#include <functional>
#include <map>
#include <optional>
#include <vector>

#include "server/store/keys.h"
#include "server/store/tables.h"

namespace lhrs {

// The ranks or slots that are taken: one bit each.
class RankSet {
 public:
  // Stored as words of 64 ranks under one prefix.
  void load(const Tables& tables, const std::string& prefix);
  void save(WriteBatch& batch, const std::string& prefix, Rank changed) const;

  void set(Rank rank, bool taken);

  uint64_t count(Rank series) const;
  // The lowest free rank of the same series, from this one on.
  Rank next_free(Rank from) const;
  // The highest ranks of one open series that have free ones below them, highest first.
  std::vector<Rank> movable_ranks(size_t most, const RankSet& except,
                                  const std::function<bool(Rank series)>& is_open) const;

 private:
  static constexpr uint64_t kWordBits = 64;
  struct Series {
    std::vector<uint64_t> words;  // the last one is never zero
    size_t full_words = 0;        // at the start
    uint64_t count = 0;
  };
  uint64_t word(Rank rank) const;
  void set_word(Rank rank, uint64_t bits);

  std::map<Rank, Series> series_;
};

}  // namespace lhrs
