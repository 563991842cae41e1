#include "fs/vfs/attributes.h"

#include "fs/metadata/acl.h"

namespace lhrs {
namespace {

constexpr int kMostTruncations = 16;
constexpr size_t kLargestAttribute = 64 * kKiB;

// Programs that copy permissions set them as an ACL, even where a mode would do.
bool carry_as_mode(OpenFile& file, const ExtendedChange& change) {
  const auto acl = Acl::parse(change.name == kAccessAcl ? change.value.value_or("") : "");
  auto inode = file.table().catalog.cached_inode(file.id());
  if (!acl || acl->empty() || acl->extended() || !inode) return false;
  file.overlay(inode->data);
  return file.carry_attributes({.mode = (inode->data.mode() & S_ISVTX) | acl->permissions()});
}

}  // namespace

Task<Result<Inode>> Attributes::get(InodeId id) {
  if (const pb::Inode* removed = held_.removed(id))
    co_return Inode{id, *removed, client_.runtime().now()};
  CO_LET(Inode inode, co_await catalog_.inode(id, Catalog::Freshness::kRecent));
  co_return held_.shown(std::move(inode));
}

Task<Result<Inode>> Attributes::set(InodeId id, AttributeChanges changes,
                                    std::shared_ptr<OpenFile> through) {
  if (through) CO_TRY(through->usable());
  const auto file = files_.find(id);
  if (changes.atime) access_clock_.forget(id);
  if (file && file->carry_attributes(changes)) co_return co_await get(id);
  const bool only_times =
      changes.mtime && !changes.size && !changes.mode && !changes.uid && !changes.gid;
  const bool carried = file && only_times && file->carry_times(*changes.mtime, changes.atime);
  const bool cuts_all_unsent = file && changes.size && file->unsent(0, *changes.size).empty();
  // Buffered writes came first, and must not overrule the new size or time later.
  const Status flushed = file && (changes.size || changes.mtime || file->carries_attributes())
                             ? co_await file->flush()
                             : Ok{};
  // Truncating is how room is made, so it may give up what it cuts off. The writer hears of that.
  if (!cuts_all_unsent || !flushed.is(Code::kNoSpace)) CO_TRY(flushed);
  if (carried) co_return co_await get(id);
  Inode result{id, {}, client_.runtime().now()};
  const auto change = [&](Operation& operation) -> Task<Result<pb::Inode>> {
    if (file) CO_TRY(file->usable());
    CO_LET(const pb::Inode* inode, co_await operation.inode(id));
    if (inode->links() == 0 && !file) co_return posix(ESTALE);
    co_return co_await set_attributes(operation, id, changes);
  };
  CO_LET(result.data, co_await catalog_.run<pb::Inode>(change));
  if (changes.size == 0) catalog_.unsynced().forget_given_up(id);
  if (changes.size) {
    if (file) file->storer().note_own_change(result.data.data_version() - 1);
    if (!file) files_.on_written(id, result.data.data_version() - 1);
    if (!result.data.truncations().empty()) reclaimer_.notice(id);
    if (result.data.truncations_size() >= kMostTruncations)
      std::ignore = co_await reclaimer_.reap_truncations(id);
  }
  co_return held_.shown(std::move(result));
}

Task<Status> Attributes::drop_privileges(InodeId id, uint32_t bits) {
  return catalog_.run(
      [id, bits](Operation& operation) { return lhrs::drop_privileges(operation, id, bits); });
}

Task<Result<std::string>> Attributes::get_extended(InodeId id, std::string name) {
  if (!is_supported_attribute(name)) co_return posix(EOPNOTSUPP);
  // The kernel asks for an attribute that is not there at every write.
  CO_LET(const Inode inode, co_await get(id));
  if (!has_attribute(inode.data, name)) co_return posix(ENODATA);
  CO_LET(const Version stored, co_await catalog_.get(key_of(Kind::kAttribute, id, name)));
  if (!stored.content) co_return posix(ENODATA);
  co_return stored.content->value();
}

Task<Status> Attributes::set_extended(InodeId id, ExtendedChange change) {
  if (!is_supported_attribute(change.name)) co_return posix(EOPNOTSUPP);
  if (change.name.size() > kLongestName) co_return posix(ERANGE);
  if (change.value && change.value->size() > kLargestAttribute) co_return posix(E2BIG);
  const auto file = files_.find(id);
  if (file && carry_as_mode(*file, change)) co_return Ok{};
  // An ACL changes the mode.
  if (file && file->carries_attributes()) CO_TRY(co_await file->flush());
  co_return co_await catalog_.run(
      [&](Operation& operation) { return lhrs::set_extended(operation, id, change); });
}

}  // namespace lhrs
