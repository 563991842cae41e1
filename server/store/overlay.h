#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <map>

#include "common/runtime/disk.h"

namespace lhrs {

// Changes in memory that lie over an ordered table.
class Overlay {
 public:
  using Scan = std::function<void(const Disk::Visitor&)>;

  Overlay() = default;
  Overlay(Overlay&&) = default;
  Overlay& operator=(Overlay&&) = default;
  ~Overlay() = default;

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
  // The same entries, since a search of the tree misses the processor's cache at every level.
  boost::unordered_flat_map<std::string_view, std::optional<Bytes>*, std::hash<std::string_view>>
      by_key_;
  std::vector<std::string> erased_prefixes_;
};

}  // namespace lhrs
