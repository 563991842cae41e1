#pragma once

#include <sys/stat.h>

#include "common/addressing/reserved_names.h"
#include "common/client/transactor.h"

// How the namespace is laid out in the records of `names`; docs/formats.md has the table.
namespace lhrs {

// A serial that is never used twice, and below it the hash of the inode's records in `names`.
enum class InodeId : uint64_t {};
inline constexpr InodeId kRootInode{1};
inline constexpr size_t kLongestName = 255;
inline constexpr uint32_t kMostLinks = 65000;
inline constexpr uint64_t kLargestFile = uint64_t{1} << 62;
inline constexpr uint64_t kSerialsPerRange = 16384;

constexpr uint64_t hash_of(InodeId id) { return raw(id) & ((uint64_t{1} << kHashBits) - 1); }
constexpr uint64_t serial_of(InodeId id) { return raw(id) >> kHashBits; }
constexpr InodeId make_inode_id(uint64_t serial, uint64_t hash) {
  return InodeId{serial << kHashBits | hash_of(InodeId{hash})};
}

// The first byte of a name in `names`. Transactions use 'd'.
enum class Kind : char {
  kHead = 'b',
  kReclaimJob = 'c',
  kEntry = 'e',
  kInode = 'i',
  kLocks = 'l',
  kLease = kLeaseMark,
  kMailbox = 'n',
  kOpenInodes = kOpenInodesMark,
  kReadLocks = kReadLocksMark,
  kQuota = kQuotaMark,
  kDirectoryMoves = 'r',
  kNextSerial = 's',
  kSerials = 't',
  kCounter = kTrashBytesPrefix.front(),
  kTrash = 'v',
  kAttribute = 'x',
};

inline std::string prefix_of(Kind kind) { return {raw(kind)}; }
Key key_of(Kind kind, InodeId id, std::string_view suffix = {});
inline Key inode_key(InodeId id) { return key_of(Kind::kInode, id); }
// Records that belong to no inode share the hash 0.
inline Key volume_key(Kind kind) { return {0, prefix_of(kind)}; }
Key mount_key(Kind kind, uint64_t mount);
inline Kind kind_of(const Key& key) { return Kind{key.name.front()}; }
// The inode or mount that follows the kind.
inline uint64_t owner_of(const Key& key) { return number_at(key.name, 1); }

// Entries sort by this, so it serves as an offset that stays valid while the directory changes.
inline constexpr uint64_t kFirstEntryOffset = 3;
inline constexpr uint32_t kOffsetBits = 62;
uint64_t entry_offset(std::string_view name);
Key entry_key(InodeId directory, std::string_view name);
std::string_view entry_name(const Key& key);

// Where a name is, or is to go. Only in a huge directory does the shard differ from the directory.
struct NamePlace {
  InodeId directory{};
  InodeId shard{};
  std::string name;
};
// The place must be found again. No caller of the Vfs sees this.
inline Error wrong_shard() { return posix(EREMCHG); }
inline bool has_any_shard(const pb::Inode& inode) {
  return std::ranges::any_of(inode.shards().ids(), [](uint64_t id) { return id != 0; });
}

Key read_locks_key(InodeId id, uint64_t mount);
// The trash sorts by expiry, so the inode comes second.
Key trash_key(int64_t expiry, InodeId id, uint64_t name_version);
inline int64_t expiry_of(const Key& trashed) {
  return static_cast<int64_t>(number_at(trashed.name, 1));
}
inline InodeId inode_in_trash(const Key& trashed) { return InodeId{number_at(trashed.name, 9)}; }
// It has no name, not even in the trash.
inline bool is_orphan(const pb::Inode& inode) { return inode.links() == 0 && inode.trashed() == 0; }

pb::Timestamp timestamp_of(int64_t nanoseconds);
inline bool earlier(const pb::Timestamp& a, const pb::Timestamp& b) {
  return std::pair(a.seconds(), a.nanoseconds()) < std::pair(b.seconds(), b.nanoseconds());
}

inline bool same_time(const pb::Timestamp& a, const pb::Timestamp& b) {
  return !earlier(a, b) && !earlier(b, a);
}

// The mounts that an inode lists as writers overwrite blocks without raising its data version. So
// the version stands for the content only if there is none, apart from one that knows its own
// writes.
inline constexpr uint64_t kNoMount = 0;
inline bool version_tells_content(const pb::Inode& inode, uint64_t own_mount) {
  return std::ranges::count(inode.writers(), own_mount) == inode.writers_size();
}
void remove_writer(pb::Inode& inode, uint64_t mount);
// Gives the content a version that it never had, not even before a power cut.
inline void outdate_caches(pb::Inode& inode) {
  inode.set_data_version(inode.data_version() + (uint64_t{1} << 24));
}

inline constexpr std::string_view kCapabilities = "security.capability";
inline bool has_attribute(const pb::Inode& inode, std::string_view name) {
  return std::ranges::find(inode.attribute_names(), name) != inode.attribute_names().end();
}

// An absent record gives an empty message.
template <class Message>
Result<Message> value_of(const Version& version) {
  Message message;
  if (version.content && !parse(version.content->value(), message)) {
    return Error{Code::kDamaged, "a record of the namespace is unreadable; run lhrsfs fsck"};
  }
  return message;
}

// For what a mount keeps about itself. Any key may write that, so garbage must not stop the others.
template <class Message>
Message value_or_empty(const Version& version) {
  auto message = value_of<Message>(version);
  return message ? std::move(*message) : Message();
}

inline bool is_errno(const Error& error, int number) {
  return error.code == Code::kPosix && error.posix == number;
}
// The one place where failures become errno.
int errno_of(const Error& error);

}  // namespace lhrs
