#include "fs/metadata/layout.h"

#include "common/coding/checksum.h"

namespace lhrs {

Key key_of(Kind kind, InodeId id, std::string_view suffix) {
  Key key{hash_of(id), prefix_of(kind)};
  append_number(key.name, raw(id));
  key.name += suffix;
  return key;
}

Key mount_key(Kind kind, uint64_t mount) {
  Key key = volume_key(kind);
  append_number(key.name, mount);
  return key;
}

uint64_t entry_offset(std::string_view name) {
  return (hash_bytes(name) >> (64 - kOffsetBits)) + kFirstEntryOffset;
}

Key entry_key(InodeId directory, std::string_view name) {
  Key key = key_of(Kind::kEntry, directory);
  append_number(key.name, entry_offset(name));
  key.name += name;
  return key;
}

std::string_view entry_name(const Key& key) {
  constexpr size_t kPrefixSize = 1 + 8 + 8;
  return std::string_view(key.name).substr(std::min(kPrefixSize, key.name.size()));
}

Key read_locks_key(InodeId id, uint64_t mount) {
  Key key = key_of(Kind::kReadLocks, id);
  append_number(key.name, mount);
  return key;
}

Key trash_key(int64_t expiry, InodeId id, uint64_t name_version) {
  Key key{hash_of(id), prefix_of(Kind::kTrash)};
  for (const uint64_t number : {static_cast<uint64_t>(expiry), raw(id), name_version})
    append_number(key.name, number);
  return key;
}

pb::Timestamp timestamp_of(int64_t nanoseconds) {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(Duration(nanoseconds));
  pb::Timestamp time;
  time.set_seconds(seconds.count());
  time.set_nanoseconds((Duration(nanoseconds) - seconds).count());
  return time;
}

void remove_writer(pb::Inode& inode, uint64_t mount) {
  const auto found = std::ranges::find(inode.writers(), mount);
  if (found == inode.writers().end()) return;
  inode.mutable_writers()->erase(found);
  inode.set_data_version(inode.data_version() + 1);
}

int errno_of(const Error& error) {
  if (error.code == Code::kPosix) return error.posix;
  if (error.code == Code::kForbidden) return EACCES;
  return error.code == Code::kNoSpace ? ENOSPC : EIO;
}

}  // namespace lhrs
