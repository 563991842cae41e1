#pragma once

#include "common/addressing/eras.h"
#include "proto/records.pb.h"
#include "server/store/tables.h"

namespace lhrs {

// A column's records by the eras of their births and deaths, so that finding what has changed
// between two snapshots takes no longer than there are changes. An entry is the era, a letter and
// the record's name as an old version spells it, and leads to the rank.
inline constexpr char kBorn = 'b';
inline constexpr char kDied = 'd';
inline constexpr size_t kEventAt = sizeof(uint64_t);

// Without the death at its end, so that it stays valid when the record becomes an old version. The
// death is there since a step may have copied a record both before and after that.
inline std::string_view cursor_at(std::string_view entry) {
  return entry.substr(0, entry.size() - sizeof(uint64_t));
}

// A cell that is not live is given as an empty one. If `stale`, another rank may have taken over
// the old cell's entries.
void index_eras(const Tables& tables, WriteBatch& batch, const std::string& prefix, Rank rank,
                const pb::Cell& old, const pb::Cell& cell, bool stale);

}  // namespace lhrs
