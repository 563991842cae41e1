#pragma once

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

  // The lowest free rank of the same class, from this one on.
  Rank next_free(Rank from) const;
  // The highest ranks of one class that have free ones below them, highest first.
  std::vector<Rank> movable_ranks(size_t most, const RankSet& except) const;

 private:
  static constexpr uint64_t kWordBits = 64;
  struct Class {
    std::vector<uint64_t> words;  // the last one is never zero
    size_t full_words = 0;        // at the start
    uint64_t count = 0;
  };
  uint64_t word(Rank rank) const;
  void set_word(Rank rank, uint64_t bits);

  std::map<uint32_t, Class> classes_;
};

}  // namespace lhrs
