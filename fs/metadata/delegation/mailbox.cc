#include "fs/metadata/delegation/mailbox.h"

namespace lhrs {

Task<Result<Mailbox>> Mailbox::read(Transactor& transactor, uint64_t mount) {
  CO_LET(Version version, co_await transactor.get(mount_key(Kind::kMailbox, mount)));
  CO_LET(pb::Mailbox content, value_of<pb::Mailbox>(version));
  co_return Mailbox{std::move(version), std::move(content)};
}

Task<Result<Mailbox>> Mailbox::replace(Client& client, Transactor& transactor,
                                       pb::Mailbox next) const {
  Transaction transaction;
  transaction.rest_on(version);
  transaction.put(version.key, next.SerializeAsString(), client.runtime().random() & ~kLostFlag);
  transaction.use_reserve = true;
  // A mount without one has no delegations. A later version that is undone only causes a recall.
  transaction.sync = !exists();
  CO_TRY(co_await transactor.commit(transaction));
  co_return Mailbox{transaction.items.at(version.key).written.value_or(version), std::move(next)};
}

Task<Result<bool>> Mailbox::changes(Client& client, Duration within) const {
  const uint64_t tag = version.content ? version.content->tag() : 0;
  pb::Access request;
  request.set_file(raw(FileId::kNames));
  request.set_hash(version.key.hash);
  request.set_background(true);
  pb::Read& read = *request.mutable_read();
  read.add_names(version.key.name);
  read.set_length(0);
  read.mutable_watch()->set_tag(tag);
  read.mutable_watch()->set_milliseconds(within / 1ms);
  CO_LET(const Response response, co_await client.access(std::move(request)));
  const auto& records = response.reply.accessed().records();
  co_return records.empty() || records[0].tag() != tag;
}

}  // namespace lhrs
