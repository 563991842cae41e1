#include "server/store/overlay.h"

#include <algorithm>

namespace lhrs {

void Overlay::apply(const WriteBatch::Entry& entry) {
  if (entry.action == WriteBatch::Action::kErasePrefix) {
    for (auto next = entries_.lower_bound(entry.key);
         next != entries_.end() && next->first.starts_with(entry.key); next = entries_.erase(next))
      by_key_.erase(next->first);
    erased_prefixes_.push_back(entry.key);
    return;
  }
  auto known = by_key_.find(entry.key);
  if (known == by_key_.end()) {
    auto& [key, value] = *entries_.try_emplace(entry.key).first;
    known = by_key_.emplace(key, &value).first;
  }
  *known->second =
      entry.action == WriteBatch::Action::kPut ? std::optional(entry.value) : std::nullopt;
}

bool Overlay::hides(std::string_view key) const {
  return std::ranges::any_of(erased_prefixes_,
                             [key](const std::string& prefix) { return key.starts_with(prefix); });
}

const std::optional<Bytes>* Overlay::find(std::string_view key) const {
  static const std::optional<Bytes> absent;
  const auto found = by_key_.find(key);
  if (found != by_key_.end()) return found->second;
  return hides(key) ? &absent : nullptr;
}

void Overlay::scan(std::string_view from, std::string_view to, const Scan& below,
                   const Disk::Visitor& visit) const {
  auto next = entries_.lower_bound(from);
  bool going = true;
  const auto visit_own = [&] {
    const auto& [key, value] = *next++;
    if (value) going = visit(key, value->text());
  };
  below([&](std::string_view key, std::string_view value) {
    while (going && next != entries_.end() && next->first < key) visit_own();
    if (going && next != entries_.end() && next->first == key) {
      visit_own();
    } else if (going && !hides(key)) {
      going = visit(key, value);
    }
    return going;
  });
  while (going && next != entries_.end() && next->first < to) visit_own();
}

std::vector<WriteBatch> Overlay::batches(size_t entries_each) const {
  std::vector<WriteBatch> batches(1);
  for (const std::string& prefix : erased_prefixes_) batches.back().erase_prefix(prefix);
  for (const auto& [key, value] : entries_) {
    if (batches.back().entries().size() >= entries_each) batches.emplace_back();
    batches.back().add({value ? WriteBatch::Action::kPut : WriteBatch::Action::kErase, key,
                        value.value_or(Bytes())});
  }
  return batches;
}

}  // namespace lhrs
