#include "fs/operations/remove.h"

#include <sys/stat.h>

namespace lhrs {

Task<Result<Unlinked>> unlink_inode(Operation& operation, InodeId id, pb::Inode& parent) {
  CO_LET(pb::Inode * inode, co_await operation.inode(id));
  if (S_ISDIR(inode->mode())) {
    Catalog& catalog = operation.catalog();
    pb::Read request;
    *request.mutable_range() = with_prefix(key_of(Kind::kEntry, id).name);
    operation.transaction().empty[hash_of(id)] = request.range();
    request.set_limit(1);
    const bool shares_hash = hash_of(id) == hash_of(InodeId{inode->parent()});
    const bool guesses = operation.may_guess() && inode->links() == 2 && shares_hash;
    if (guesses) operation.note_guess();
    if (!guesses) CO_TRY(co_await catalog.committer().drain());
    while (!guesses) {
      CO_LET(Found found, co_await catalog.client().read(FileId::kNames, hash_of(id), request));
      if (found.records.empty()) break;
      CO_LET(const Version entry,
             co_await catalog.transactor().interpret(std::move(found.records.front())));
      if (entry.content) co_return posix(ENOTEMPTY);
      CO_TRY(co_await catalog.transactor().clear_intent(entry));
    }
    parent.set_links(parent.links() - 1);
    inode->set_links(1);
  }
  inode->set_links(inode->links() - 1);
  inode->set_name_version(inode->name_version() + 1);
  *inode->mutable_ctime() = operation.now();
  operation.transaction().use_reserve = true;
  Unlinked unlinked{{id, *inode}, inode->links() == 0 && S_ISREG(inode->mode())};
  if (unlinked.orphaned) {
    CO_TRY(co_await operation.add_reclaim_job(id));
  } else if (inode->links() == 0) {
    if (has_many_attributes(*inode)) CO_TRY(co_await operation.add_reclaim_job(id));
    CO_TRY(co_await erase_with_belongings(operation, id));
  }
  co_return unlinked;
}

Task<Result<Unlinked>> remove_name(Operation& operation, InodeId directory, std::string_view name,
                                   bool is_directory) {
  CO_LET(pb::Inode * parent, co_await operation.directory(directory));
  CO_LET(const auto entry, co_await operation.entry(directory, name));
  if (!entry) co_return posix(ENOENT);
  if (S_ISDIR(entry->type()) != is_directory) co_return posix(is_directory ? ENOTDIR : EISDIR);
  CO_LET(Unlinked unlinked, co_await unlink_inode(operation, InodeId{entry->inode()}, *parent));
  operation.transaction().erase(entry_key(directory, name));
  operation.transaction().primary = hash_of(directory);
  operation.touch(*parent);
  operation.delegate(directory);
  co_return unlinked;
}

}  // namespace lhrs
