#include "fs/admin/transfer.h"

#include <fmt/format.h>

#include "fs/admin/requests.h"
#include "fs/admin/stream_format.h"

namespace lhrs {
namespace {

pb::Snapshot identity_of(const pb::Snapshot& snapshot) {
  pb::Snapshot identity;
  identity.set_name(snapshot.name());
  identity.set_id(snapshot.id());
  identity.set_time(snapshot.time());
  return identity;
}

// What a user could have changed of it. Reading, and cleaning up after crashes, change the rest.
std::string essence_of(const Key& key, const pb::Envelope::Content& content) {
  pb::Inode inode;
  if (kind_of(key) != Kind::kInode || !parse(content.value(), inode)) return "+" + content.value();
  if (inode.links() == 0 || inode.shard_of() != 0) return "";
  return fmt::format("{} {} {} {} {} {}", inode.mode(), inode.uid(), inode.gid(), inode.size(),
                     inode.mtime().SerializeAsString(), inode.ctime().SerializeAsString());
}

// A transaction that was under way may have ended either way.
std::set<std::string> meanings_of(const Record* record) {
  pb::Envelope envelope;
  if (record == nullptr || record->absent || !parse(record->bytes.text(), envelope)) return {""};
  std::set<std::string> meanings{
      envelope.has_current() ? essence_of(record->key, envelope.current()) : ""};
  if (envelope.has_intent())
    meanings.insert(envelope.intent().has_next() ? essence_of(record->key, envelope.intent().next())
                                                 : "");
  return meanings;
}

bool is_users(FileId file, const Key& key) {
  if (file != FileId::kNames) return file == FileId::kRecords;
  // Any change of content shows in the inode.
  return kind_of(key) == Kind::kInode || kind_of(key) == Kind::kEntry ||
         kind_of(key) == Kind::kQuota;
}

Task<Status> check_unchanged(Client& client, uint64_t era, const pb::Snapshot& base) {
  co_return co_await visit_differences(
      client, era, base.era(), [&](FileId file, const Record& now) -> Task<Status> {
        if (!is_users(file, now.key)) co_return Ok{};
        pb::Read request;
        request.add_names(now.key.name);
        request.set_as_of(base.era());
        CO_LET(const Found found, co_await client.read(file, now.key.hash, std::move(request)));
        const Record* then = found.records.empty() ? nullptr : &found.records.front();
        const std::set<std::string> before = meanings_of(then);
        if (file == FileId::kRecords
                ? then != nullptr && !now.absent && then->bytes.text() == now.bytes.text()
                : std::ranges::any_of(meanings_of(&now),
                                      [&](const auto& one) { return before.contains(one); }))
          co_return Ok{};
        co_return invalid(fmt::format(
            "this volume has been changed since {0}; to give those changes up, run lhrsfs snapshot "
            "rollback with {0} first",
            quote(base.name())));
      });
}

Task<Status> check_empty(Client& client, uint64_t era) {
  return visit_differences(client, era, 0, [](FileId file, const Record& record) -> Task<Status> {
    constexpr std::array kContent{Kind::kEntry, Kind::kTrash, Kind::kQuota, Kind::kAttribute};
    const bool is_content =
        file == FileId::kRecords ||
        (file == FileId::kNames && std::ranges::count(kContent, kind_of(record.key)) > 0);
    if (!is_content) co_return Ok{};
    co_return invalid(
        "a full stream needs a volume without files, records or trash, and without a quota or "
        "attributes on its root; use a new one, or send with --since");
  });
}

// Returns the base, as this volume has it.
Result<std::optional<pb::Snapshot>> check_header(const Client& client,
                                                 const pb::StreamFrame::Header& header) {
  const pb::Volume& volume = client.locator().map().volume();
  if (header.block_size() != volume.settings().block_size()) {
    return invalid(
        fmt::format("the stream has blocks of another size; make the receiver with --block-size {}",
                    header.block_size()));
  }
  if (const pb::Snapshot* same = find_snapshot(volume, header.snapshot().id()))
    return invalid("this volume has the snapshot " + quote(same->name()) +
                   " already; send a later one");
  if (find_snapshot(volume, header.snapshot().name()) != nullptr)
    return invalid("this volume has another snapshot named " + quote(header.snapshot().name()) +
                   "; delete that first");
  if (!header.has_base()) return std::optional<pb::Snapshot>();
  if (const pb::Snapshot* base = find_snapshot(volume, header.base().id()))
    return std::optional(*base);
  return invalid("the stream builds on the sender's snapshot " + quote(header.base().name()) +
                 ", which this volume lacks; send with --since one that both have");
}

// Nothing at the end of a stream that is whole.
Task<Result<std::optional<StreamParser::Frame>>> next_frame(StreamParser& parser,
                                                            const StreamSource& source) {
  for (;;) {
    CO_LET(auto frame, parser.next());
    if (frame) co_return frame;
    CO_LET(const std::string bytes, co_await source());
    if (bytes.empty()) {
      CO_TRY(parser.finish());
      co_return frame;
    }
    parser.feed(bytes);
  }
}

}  // namespace

Task<Status> send_snapshot(Client& client, pb::Snapshot snapshot, std::optional<pb::Snapshot> base,
                           StreamSink sink) {
  if (base && base->era() >= snapshot.era()) {
    co_return invalid(fmt::format("{} is not older than {}; give --since an earlier snapshot",
                                  quote(base->name()), quote(snapshot.name())));
  }
  StreamWriter writer;
  pb::StreamFrame frame;
  *frame.mutable_header()->mutable_snapshot() = identity_of(snapshot);
  if (base) *frame.mutable_header()->mutable_base() = identity_of(*base);
  frame.mutable_header()->set_block_size(client.settings().block_size());
  writer.add(frame);
  Lock sinking(client.runtime());
  CO_TRY(co_await visit_differences(client, snapshot.era(), base ? base->era() : 0,
                                    [&](FileId file, const Record& record) -> Task<Status> {
                                      if (file == FileId::kNames && !is_sent(record.key.name))
                                        co_return Ok{};
                                      const Lock::Guard guard = co_await sinking.exclusive();
                                      pb::StreamFrame::Record& sent = *frame.mutable_record();
                                      sent.set_file(raw(file));
                                      *sent.mutable_key() = to_message(record.key);
                                      sent.set_tag(record.absent ? 0 : record.tag);
                                      sent.set_length(record.length);
                                      sent.set_absent(record.absent);
                                      writer.add(frame, trimmed(record.bytes).text());
                                      co_return writer.size() >= client.settings().block_size()
                                          ? co_await sink(writer.take())
                                          : Ok{};
                                    }));
  frame.mutable_end();
  writer.add(frame);
  co_return co_await sink(writer.take());
}

Task<Result<pb::Snapshot>> receive_snapshot(Client& client, Restorer& restorer,
                                            StreamSource source) {
  CO_TRY(co_await check_administrator(client));
  StreamParser parser;
  CO_LET(const auto first, co_await next_frame(parser, source));
  const pb::StreamFrame::Header header =
      first ? first->message.header() : pb::StreamFrame::Header();
  CO_TRY(co_await check_administrator(client));
  CO_LET(const auto base, check_header(client, header));
  CO_TRY(co_await await_no_writers(client));
  const auto apply = [&]() -> Task<Status> {
    CO_TRY(co_await (base ? check_unchanged(client, restorer.before(), *base)
                          : check_empty(client, restorer.before())));
    CO_TRY(co_await restorer.go_back_to(base ? base->era() : 0));
    for (;;) {
      CO_LET(auto frame, co_await next_frame(parser, source));
      if (!frame) co_return Ok{};
      if (!frame->message.has_record()) continue;
      const pb::StreamFrame::Record& sent = frame->message.record();
      CO_TRY(co_await restorer.put(static_cast<FileId>(sent.file()),
                                   {.key = key_of(sent.key()),
                                    .length = sent.length(),
                                    .tag = sent.tag(),
                                    .bytes = std::move(frame->payload),
                                    .absent = sent.absent()}));
    }
  };
  CO_TRY(co_await restorer.run(apply, identity_of(header.snapshot())));
  co_return header.snapshot();
}

}  // namespace lhrs
