#include "server/store/eras/era_index.h"

#include "server/store/keys.h"

namespace lhrs {
namespace {

std::vector<std::string> era_entries(const std::string& prefix, const pb::Cell& cell) {
  std::vector<std::string> entries;
  const std::string& stored = cell.key().name();
  const std::string name =
      version_name(record_name(stored), death_of(stored)).substr(kVersionPrefix.size());
  if (cell.birth() != 0) entries.push_back(keys::with(prefix, cell.birth()) + kBorn + name);
  if (is_version(stored)) entries.push_back(keys::with(prefix, death_of(stored)) + kDied + name);
  return entries;
}

}  // namespace

void index_eras(const Tables& tables, WriteBatch& batch, const std::string& prefix, Rank rank,
                const pb::Cell& old, const pb::Cell& cell, bool stale) {
  const std::vector<std::string> before = era_entries(prefix, old);
  const std::vector<std::string> after = era_entries(prefix, cell);
  const std::string own = keys::with("", raw(rank));
  for (const std::string& entry : before) {
    if (std::ranges::count(after, entry) == 0 &&
        (!stale || tables.get(entry).value_or(Bytes()).text() == own))
      batch.erase(entry);
  }
  for (const std::string& entry : after) {
    if (stale || std::ranges::count(before, entry) == 0) batch.put(entry, Bytes::copy_of(own));
  }
}

}  // namespace lhrs
