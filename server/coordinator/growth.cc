#include "server/coordinator/growth.h"

#include <spdlog/spdlog.h>

#include "server/coordinator/view_change.h"

namespace lhrs {

Growth::Growth(Runtime& runtime, Caller& caller, Ledger& ledger, Roster& roster, Steward& steward,
               FileId file)
    : runtime_(runtime),
      caller_(caller),
      ledger_(ledger),
      map_(ledger.map()),
      roster_(roster),
      steward_(steward),
      file_(file) {}

bool Growth::due() const {
  const FileImage image = map_.image(file_);
  const pb::BucketReport& source = roster_.bucket(file_, raw(image.split_pointer()));
  const bool begun = roster_.bucket(file_, image.buckets()).level() > 0;
  // A stripe needs all buckets of its group at one level.
  const bool amid_group = image.buckets() % map_.group_size() != 0;
  if (amid_group || begun || source.level() > image.level()) return true;
  const uint64_t size = map_.settings().bucket_size();
  const uint64_t weight_of_a_key = map_.settings().page_size() / 32;
  uint64_t total = 0;
  bool overflow = false;
  for (uint32_t bucket = 0; bucket < image.buckets(); ++bucket) {
    const pb::BucketReport& report = roster_.bucket(file_, bucket);
    const uint64_t load = report.data_bytes() + report.records() * weight_of_a_key;
    total += load;
    overflow |= load > size;
  }
  // No split divides one huge directory, so an overflow alone would split without end.
  return overflow && total / image.buckets() > size / 5 * 4;
}

Task<> Growth::run() {
  for (;;) {
    obstacle_.clear();
    co_await roster_.reported().until([this] { return roster_.complete() && due(); });
    for (Status done = co_await split(); !done && due(); done = co_await split()) {
      if (!done.is(Code::kUnavailable)) obstacle_ = done.error().message;
      co_await runtime_.sleep(obstacle_.empty() ? 50ms : 500ms);
    }
    // The next decision needs the loads that this split left.
    roster_.hurry();
    co_await runtime_.sleep(30ms);
  }
}

Task<Result<bool>> Growth::ask_source(bool only_ask) {
  const FileImage image = map_.image(file_);
  pb::Request request;
  pb::Access& access = *request.mutable_access();
  access.set_file(raw(file_));
  access.set_bucket(raw(image.split_pointer()));
  access.mutable_split()->set_level(image.level() + 1);
  access.mutable_split()->set_only_ask(only_ask);
  CO_LET(const Response response,
         co_await caller_.call(map_.server_of(file_, image.split_pointer()), std::move(request)));
  co_return !response.reply.accessed().more();
}

Task<Status> Growth::split() {
  const uint32_t target = map_.image(file_).buckets();
  const GroupId group = map_.group_of(file_, BucketId{target});
  // If the source has split already, its records are in a group that must never be made anew.
  CO_LET(bool done, co_await ask_source(true));
  if (!done && map_.view(group) == nullptr) {
    CO_LET(pb::View view, steward_.placement().new_group(group, wanted_parity(map_, group)));
    co_await ledger_.commit({std::move(view)});
  }
  if (!done) {
    roster_.hurry();
    if (!co_await roster_.reported().until([&] { return steward_.serving(group); },
                                           runtime_.now() + 1s)) {
      co_return unavailable("the new bucket's group is not serving");
    }
    CO_LET(done, co_await ask_source(false));
  }
  if (!done) co_return unavailable("the bucket has not split");
  co_await ledger_.commit(
      {}, [&](pb::Volume& volume) { volume.mutable_files(raw(file_))->set_buckets(target + 1); });
  spdlog::debug("{} has {} data buckets", name_of(file_), target + 1);
  co_return Ok{};
}

}  // namespace lhrs
