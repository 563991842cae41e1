#include "common/addressing/eras.h"

#include <fmt/format.h>

#include <algorithm>

namespace lhrs {
namespace {

constexpr size_t kDeathSize = 8;
// A zero byte of a name is followed by a one, so that these sort before any longer name.
constexpr std::string_view kEndOfName{"\0\0", 2};

}  // namespace

pb::Eras eras_of(const pb::Volume& volume) {
  pb::Eras eras;
  for (const pb::Snapshot& snapshot : volume.snapshots()) eras.add_kept(snapshot.era());
  eras.set_version(volume.snapshots_version());
  return eras;
}

pb::Eras latest_eras(const pb::Volume& volume) {
  pb::Eras eras = eras_of(volume);
  if (!eras.kept().empty()) eras.set_current(*eras.kept().rbegin());
  eras.set_barrier(volume.barrier());
  return eras;
}

void note_missed(pb::Eras& eras, uint64_t first, uint64_t last) {
  if (last == 0 || first > last) return;
  eras.set_first_missed(eras.last_missed() == 0 ? first : std::min(first, eras.first_missed()));
  eras.set_last_missed(std::max(last, eras.last_missed()));
}

pb::Eras merged(const pb::Eras& a, const pb::Eras& b) {
  const pb::Eras& newer = a.version() >= b.version() ? a : b;
  const pb::Eras& older = &newer == &a ? b : a;
  pb::Eras both;
  for (const uint64_t era : newer.kept()) {
    if (era > older.current() || can_show(older, era)) both.add_kept(era);
  }
  both.set_version(newer.version());
  both.set_current(std::max(a.current(), b.current()));
  both.set_barrier(std::max(a.barrier(), b.barrier()));
  both.set_damaged(std::max(a.damaged(), b.damaged()));
  for (const pb::Eras* each : {&a, &b})
    note_missed(both, each->first_missed(), each->last_missed());
  return both;
}

bool is_seen(const pb::Eras& eras, uint64_t birth, uint64_t death) {
  const auto first = std::ranges::upper_bound(eras.kept(), birth);
  return first != eras.kept().end() && *first <= death;
}

std::string version_name(std::string_view name, uint64_t death) {
  std::string stored(kVersionPrefix);
  for (const char letter : name) {
    stored += letter;
    if (letter == '\0') stored += '\1';
  }
  stored += kEndOfName;
  append_number(stored, death);
  return stored;
}

std::string record_name(std::string_view stored) {
  if (!is_version(stored)) return std::string(stored);
  std::string name;
  for (size_t at = kVersionPrefix.size(); at + kEndOfName.size() + kDeathSize < stored.size();
       at += stored[at] == '\0' ? 2 : 1)
    name += stored[at];
  return name;
}

uint64_t death_of(std::string_view stored) {
  return is_version(stored) ? number_at(stored, stored.size() - kDeathSize) : kPresent;
}

const pb::Snapshot* find_snapshot(const pb::Volume& volume, std::string_view name) {
  for (const pb::Snapshot& snapshot : volume.snapshots()) {
    if (is_listed(snapshot) && snapshot.name() == name) return &snapshot;
  }
  return nullptr;
}

const pb::Snapshot* find_snapshot(const pb::Volume& volume, uint64_t id) {
  for (const pb::Snapshot& snapshot : volume.snapshots()) {
    if (is_listed(snapshot) && snapshot.id() == id) return &snapshot;
  }
  return nullptr;
}

// A name must serve as that of a folder, as an argument, and among mount options.
Status check_label(std::string_view name, std::string_view kind) {
  constexpr size_t kLongest = 255;
  const auto is_forbidden = [](uint8_t byte) {
    return byte < ' ' || byte == 0x7f || byte == '/' || byte == ',';
  };
  if (!name.empty() && name.size() <= kLongest && name != "." && name != ".." &&
      !name.starts_with('-') && std::ranges::none_of(name, is_forbidden))
    return Ok{};
  return invalid(fmt::format(
      "{} cannot name a {}; use 1 to {} bytes without a slash, a comma or a control character, and "
      "no dash at the start",
      quote(name.substr(0, kLongest + 1)), kind, kLongest));
}

}  // namespace lhrs
