#pragma once

#include <map>

#include "common/runtime/disk.h"

namespace lhrs {

// Changes in memory that lie over an ordered table.
class Overlay {
 public:
  using Scan = std::function<void(const Disk::Visitor&)>;

  bool empty() const { return entries_.empty() && erased_prefixes_.empty(); }
  void apply(const WriteBatch::Entry& entry);
  // Null if the table below decides, and otherwise the value or its absence.
  const std::optional<Bytes>* find(std::string_view key) const;
  // `below` scans the same range of the table below.
  void scan(std::string_view from, std::string_view to, const Scan& below,
            const Disk::Visitor& visit) const;
  // What would make the same changes to the table below, if written in this order.
  std::vector<WriteBatch> batches(size_t entries_each) const;

 private:
  bool hides(std::string_view key) const;

  std::map<std::string, std::optional<Bytes>, std::less<>> entries_;
  std::vector<std::string> erased_prefixes_;
};

template <class Map>
void erase_prefix(Map& map, const std::string& prefix) {
  auto next = map.lower_bound(prefix);
  while (next != map.end() && next->first.starts_with(prefix)) next = map.erase(next);
}

}  // namespace lhrs
