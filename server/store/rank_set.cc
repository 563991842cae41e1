#include "server/store/rank_set.h"

namespace lhrs {

void RankSet::load(const Tables& tables, const std::string& prefix) {
  tables.scan_prefix(prefix, [this](std::string_view key, std::string_view bits) {
    set_word(Rank{keys::last_number(key)}, number_at(bits, 0));
    return true;
  });
}

void RankSet::save(WriteBatch& batch, const std::string& prefix, Rank changed) const {
  std::string key = keys::with(prefix, round_down(raw(changed), kWordBits));
  if (const uint64_t bits = word(changed); bits != 0) {
    batch.put(std::move(key), Bytes::copy_of(keys::with("", bits)));
  } else {
    batch.erase(std::move(key));
  }
}

uint64_t RankSet::word(Rank rank) const {
  const auto found = series_.find(series_of(rank));
  const size_t at = place_in_series(rank) / kWordBits;
  return found != series_.end() && at < found->second.words.size() ? found->second.words[at] : 0;
}

void RankSet::set_word(Rank rank, uint64_t bits) {
  auto& [words, full_words, count] = series_[series_of(rank)];
  const size_t at = place_in_series(rank) / kWordBits;
  if (at >= words.size()) words.resize(at + 1);
  count += std::popcount(bits) - std::popcount(words[at]);
  words[at] = bits;
  while (!words.empty() && words.back() == 0) words.pop_back();
  full_words = std::min(full_words, at);
  while (full_words < words.size() && words[full_words] == UINT64_MAX) ++full_words;
  if (count == 0) series_.erase(series_of(rank));
}

void RankSet::set(Rank rank, bool taken) {
  const uint64_t bit = uint64_t{1} << place_in_series(rank) % kWordBits;
  set_word(rank, taken ? word(rank) | bit : word(rank) & ~bit);
}

uint64_t RankSet::count(Rank series) const {
  const auto found = series_.find(series);
  return found == series_.end() ? 0 : found->second.count;
}

Rank RankSet::next_free(Rank from) const {
  const auto found = series_.find(series_of(from));
  if (found == series_.end()) return from;
  const std::vector<uint64_t>& words = found->second.words;
  uint64_t index = std::max<uint64_t>(place_in_series(from), found->second.full_words * kWordBits);
  while (index / kWordBits < words.size()) {
    const int taken = std::countr_one(words[index / kWordBits] >> index % kWordBits);
    if (taken == 0) break;
    index += taken;
  }
  return Rank{raw(series_of(from)) + index};
}

std::vector<Rank> RankSet::movable_ranks(size_t most, const RankSet& except,
                                         const std::function<bool(Rank series)>& is_open) const {
  std::vector<Rank> found;
  for (const auto& [series, taken] : series_) {
    if (!is_open(series)) continue;
    for (uint64_t index = taken.words.size() * kWordBits;
         index-- > taken.count && found.size() < most;) {
      const Rank rank{raw(series) + index};
      if (((taken.words[index / kWordBits] & ~except.word(rank)) >> index % kWordBits & 1) != 0)
        found.push_back(rank);
    }
    if (!found.empty()) break;
  }
  return found;
}

}  // namespace lhrs
