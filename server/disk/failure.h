#pragma once

#include <cerrno>

#include "common/base/result.h"
#include "common/runtime/disk.h"

namespace lhrs {

[[noreturn]] inline void fail_disk(const Error& error) {
  const bool full = error.posix == ENOSPC || error.posix == EDQUOT;
  throw DiskFailure(full ? DiskFailure::Kind::kFull : DiskFailure::Kind::kBroken, error.message);
}

}  // namespace lhrs
