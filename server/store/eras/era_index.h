#pragma once

#include "common/addressing/eras.h"
#include "proto/records.pb.h"
#include "server/store/tables.h"

namespace lhrs {

// A column's records by the eras of their births and deaths, so that finding what has changed
// between two snapshots takes no longer than there are changes. An entry is the era, a letter and
// the record's name, and leads to the rank.
inline constexpr char kBorn = 'b';
inline constexpr char kDied = 'd';
inline constexpr size_t kEventAt = sizeof(uint64_t);

// A cell that is not live is given as an empty one. If `stale`, another rank may have taken over
// the old cell's entries.
void index_eras(const Tables& tables, WriteBatch& batch, const std::string& prefix, Rank rank,
                const pb::Cell& old, const pb::Cell& cell, bool stale);

}  // namespace lhrs
