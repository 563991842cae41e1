#include "fs/lease/inode_serials.h"

namespace lhrs {
namespace {

Task<Result<uint64_t>> take_serials(Operation& operation) {
  CO_LET(const Version counter, co_await operation.get(volume_key(Kind::kNextSerial)));
  CO_LET(const Version own,
         co_await operation.get(mount_key(Kind::kSerials, operation.client().id())));
  CO_LET(pb::Serials next, value_of<pb::Serials>(counter));
  CO_LET(pb::Serials taken, value_of<pb::Serials>(own));
  const uint64_t first = next.firsts().empty() ? 1 : next.firsts(0);
  // The top bit of an entry's tag is taken.
  if (first + kSerialsPerRange >= uint64_t{1} << (63 - kHashBits)) co_return posix(ENOSPC);
  next.clear_firsts();
  next.add_firsts(first + kSerialsPerRange);
  // All that was made from earlier ranges has long been on disk.
  if (taken.firsts_size() > 1) taken.mutable_firsts()->erase(taken.firsts().begin());
  taken.add_firsts(first);
  operation.transaction().put(counter.key, next.SerializeAsString());
  operation.transaction().put(own.key, taken.SerializeAsString());
  operation.transaction().sync = true;
  co_return first;
}

}  // namespace

Task<Result<uint64_t>> InodeSerials::next() {
  if (next_ < end_) co_return next_++;
  CO_TRY(co_await lease_.established());
  const Lock::Guard guard = co_await taking_.exclusive();
  if (next_ < end_) co_return next_++;
  CO_LET(const uint64_t first, co_await catalog_.run<uint64_t>(take_serials));
  next_ = first + 1;
  end_ = first + kSerialsPerRange;
  co_return first;
}

}  // namespace lhrs
