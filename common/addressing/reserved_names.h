#pragma once

#include <string_view>

namespace lhrs {

// The few names of the file `names` that daemons know, since they count or guard those records.
// fs/metadata/layout.h says what they mean.

// Then comes a mount's id. These two are under the hash 0.
inline constexpr char kLeaseMark = 'm';
inline constexpr char kOpenInodesMark = 'o';
// Then come an inode and a mount's id.
inline constexpr char kReadLocksMark = 'p';
inline constexpr char kQuotaMark = 'q';
// The counters of the bytes in the trash.
inline constexpr std::string_view kTrashBytesPrefix{"u\0\0\0\0\0\0\0\0b", 10};

// The records of an inode have these bits of its number as their hash.
inline constexpr int kHashBits = 24;

}  // namespace lhrs
