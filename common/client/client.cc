#include "common/client/client.h"

#include "common/client/proposals.h"
#include "common/client/record_io.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr uint32_t kWriteSlots = 64;
constexpr size_t kBucketsAtOnce = 16;
constexpr Duration kRelayAfter = 3s;
constexpr Duration kRelayFor = 10s;
constexpr Duration kTimeToMakeRoom = 3s;

Found found_in(Response response) {
  pb::Accessed& accessed = *response.reply.mutable_accessed();
  Found found{{},
              accessed.has_next(),
              accessed.lost(),
              accessed.hops(),
              BucketId{accessed.bucket()},
              from_milliseconds(accessed.lease_ms())};
  response.parts.resize(accessed.records_size());
  for (pb::Record& record : *accessed.mutable_records()) {
    found.records.push_back(
        {{record.key().hash(), std::move(*record.mutable_key()->mutable_name())},
         record.length(),
         record.tag(),
         std::move(response.parts[found.records.size()]),
         record.followed(),
         record.version(),
         record.absent()});
  }
  return found;
}

Written written_in(const pb::Accessed& accessed, const pb::Write& write) {
  const pb::LogPosition& position = accessed.position();
  return {
      accessed.growth(),
      accessed.lengthened(),
      {BucketId{accessed.bucket()}, position.site().group_size(), Epoch{position.stamp().epoch()}},
      {DeltaNumber{position.stamp().number()}, write.receipt().client(),
       write.receipt().sequence()},
      write.sync() ? std::optional(accessed.rollbacks()) : std::nullopt};
}

Client::SlowVisitor at_once(Client::Visitor visit) {
  return [visit = std::move(visit)](Found& found) -> Task<Result<bool>> { co_return visit(found); };
}

pb::Access access_to(FileId file) {
  pb::Access access;
  access.set_file(raw(file));
  return access;
}

}  // namespace

pb::Key to_message(const Key& key) {
  pb::Key message;
  message.set_hash(key.hash);
  message.set_name(key.name);
  return message;
}

pb::NameRange with_prefix(const std::string& prefix) {
  pb::NameRange range;
  range.set_from(prefix);
  range.set_to(prefix_end(prefix));
  return range;
}

Client::Client(Runtime& runtime, std::vector<std::string> coordinators, Keyring keyring)
    : runtime_(runtime),
      caller_(runtime, std::move(keyring)),
      locator_(runtime, caller_, std::move(coordinators)),
      hedger_(runtime),
      slot_freed_(runtime) {
  take_new_id();
  for (uint32_t slot = kWriteSlots; slot > 0; --slot) free_slots_.push_back(slot);
}

std::unique_ptr<Client> Client::sibling() const {
  auto other = std::make_unique<Client>(runtime_, locator_.coordinators(), caller_.keyring());
  other->locator_.learn(locator_.map().changes_since(0));
  other->timeout_ = timeout_;
  other->hedger_.mode = hedger_.mode;
  return other;
}

bool Client::is_behind_barrier() const {
  const pb::Volume& volume = locator_.map().volume();
  return !volume.has_restore() && barrier_.value_or(volume.barrier()) < volume.barrier();
}

void Client::pass_barrier() {
  const pb::Volume& volume = locator_.map().volume();
  barrier_ = volume.has_restore() ? 0 : volume.barrier();
}

FileImage Client::image(FileId file) const {
  const pb::FileState& state = state_of(file);
  const auto& [step_id, buckets] = images_.at(raw(file));
  return {1, buckets != 0 && step_id == state.step_id() ? buckets : state.buckets()};
}

void Client::set_image(FileId file, uint32_t buckets) {
  images_.at(raw(file)) = {state_of(file).step_id(), buckets};
}

bool Client::adjust_image(FileId file, BucketId first, const pb::Accessed& accessed) {
  if (accessed.closed()) {
    reached("image of a closed bucket corrected");
    heard_.at(raw(file)) = pb::FileState(later_of(state_of(file), accessed.shape()));
  } else if (accessed.hops() > 0) {
    FileImage adjusted = image(file);
    adjusted.adjust(first, accessed.level());
    set_image(file, adjusted.buckets());
  }
  return !accessed.closed();
}

Task<Result<Response>> Client::access(pb::Access request, Parts parts) {
  const auto file = static_cast<FileId>(request.file());
  const Time start = runtime_.now();
  const Time deadline = start + io_timeout();
  Backoff backoff(runtime_, 2ms, 100ms);
  if (request.client() == 0) request.set_client(id_);
  if (background_) request.set_background(true);
  if (!barrier_) pass_barrier();
  if (request.has_write()) request.mutable_write()->set_barrier(barrier_.value_or(0));
  if (request.has_read() && as_of_ != 0) request.mutable_read()->set_as_of(as_of_);
  for (bool relayed = false, first_try = true;; first_try = false) {
    const uint64_t step_id = state_of(file).step_id();
    const BucketId bucket = bucket_of(file, request.hash());
    const pb::Site site = site_of(state_of(file), bucket);
    request.set_bucket(site.bucket());
    request.set_group_size(site.group_size());
    const pb::NodeInfo* node = locator_.map().server_of(file, site);
    const NodeId server{node == nullptr ? 0 : node->id()};
    const auto known_cut = cut_off_.find(server);
    const bool prefer_relay =
        known_cut != cut_off_.end() && runtime_.now() < known_cut->second.until;
    relayed = !relayed && (prefer_relay || runtime_.now() > start + kRelayAfter);
    request.set_relay(relayed);
    // One at random may be cut off too, so it is drawn again only if the last one fails.
    if (relayed) {
      node = prefer_relay && first_try ? locator_.map().node(known_cut->second.via)
                                       : locator_.random_node();
    }
    const NodeId via{node == nullptr ? 0 : node->id()};
    pb::Request outer;
    *outer.mutable_access() = request;
    auto response = co_await caller_.call(node, std::move(outer), parts,
                                          std::max(deadline, runtime_.now() + 1s));
    if (response) {
      runtime_.meters().forwards += response->reply.accessed().hops();
      if (response->reply.accessed().rules_version() > locator_.map().volume().rules_version())
        locator_.ask_for_map();
      if (!relayed) cut_off_.erase(server);
      if (relayed) cut_off_[server].via = via;
      if (relayed && !prefer_relay) cut_off_[server].until = runtime_.now() + kRelayFor;
      if (!adjust_image(file, bucket, response->reply.accessed()))
        response = unavailable("the bucket is not in use");
    }
    if (!response.is(Code::kUnavailable) && !response.is(Code::kDenied)) co_return response;
    ++failures_;
    if (runtime_.now() >= deadline)
      co_return (request.has_write() ? in_doubt : unavailable)(response.error().message);
    ++runtime_.meters().retries;
    if (request.has_write()) request.mutable_write()->set_retry(true);
    if (state_of(file).step_id() == step_id) {
      const uint64_t version = locator_.map().version();
      co_await locator_.refresh();
      if (locator_.map().version() == version) co_await backoff.pause();
    } else {
      locator_.ask_for_map();
    }
    // The bucket may not have heard of the last step, and A3 cannot shrink an image after a merge.
    *request.mutable_shape() = state_of(file);
    set_image(file, 0);
  }
}

Task<Result<Found>> Client::read(FileId file, uint64_t hash, pb::Read request) {
  return record_io(settings(), file).read(*this, file, hash, std::move(request));
}

Task<Result<Written>> Client::write(FileId file, uint64_t hash, pb::Write request, Parts parts) {
  return record_io(settings(), file).write(*this, file, hash, std::move(request), std::move(parts));
}

Task<Result<Found>> Client::search(FileId file, uint64_t hash, pb::Read request) {
  const bool hedges = hedger_.mode != Hedging::kOff && request.names_size() == 1 &&
                      !request.has_range() && !request.durable() && as_of_ + request.as_of() == 0;
  pb::Access outer = access_to(file);
  outer.set_hash(hash);
  *outer.mutable_read() = std::move(request);
  CO_LET(Response response,
         co_await (hedges ? access_hedged(std::move(outer)) : access(std::move(outer))));
  co_return found_in(std::move(response));
}

Task<Result<Written>> Client::submit(FileId file, uint64_t hash, pb::Write request, Parts parts) {
  if (as_of_ != 0) co_return posix(EROFS);
  // Only the fence is in doubt if it fails. This write has not been sent.
  if (const Status fenced = abandoned_.empty() ? Ok{} : co_await fence_abandoned(file, hash);
      !fenced)
    co_return without_doubt(fenced.error());
  co_return co_await submit_in(std::nullopt, file, hash, std::move(request), std::move(parts));
}

Task<Status> Client::fence_abandoned(FileId file, uint64_t hash) {
  for (;;) {
    const auto next = abandoned_.lower_bound({file, hash, 0});
    if (next == abandoned_.lower_bound({file, hash, UINT32_MAX})) co_return Ok{};
    const auto [place, sequence] = *next;
    // A retry leaves its receipt even if it changes nothing.
    pb::Write nothing;
    nothing.set_retry(true);
    CO_TRY(co_await submit_in(std::get<2>(place), file, hash, std::move(nothing), {}));
    reached("abandoned write fenced");
    if (const auto found = abandoned_.find(place);
        found != abandoned_.end() && found->second == sequence)
      abandoned_.erase(found);
  }
}

Task<Result<Written>> Client::submit_in(std::optional<uint32_t> wanted, FileId file, uint64_t hash,
                                        pb::Write request, Parts parts) {
  pb::Access outer = access_to(file);
  outer.set_client(request.receipt().client() != 0 ? request.receipt().client() : id_);
  const Time deadline = runtime_.now() + io_timeout();
  while (wanted ? std::ranges::count(free_slots_, *wanted) == 0 : free_slots_.empty()) {
    if (runtime_.now() >= deadline) co_return unavailable("too many writes are waiting");
    co_await slot_freed_.wait(deadline);
  }
  const uint32_t slot = wanted.value_or(free_slots_.back());
  std::erase(free_slots_, slot);
  const Finally release([&] {
    free_slots_.push_back(slot);
    slot_freed_.notify();
  });
  request.mutable_receipt()->set_client(outer.client());
  request.mutable_receipt()->set_slot(slot);
  outer.set_hash(hash);
  *outer.mutable_write() = std::move(request);
  for (const Time start = runtime_.now();;) {
    outer.mutable_write()->mutable_receipt()->set_sequence(++sequence_);
    const auto response =
        co_await (accepts_vouchers_ ? await_write(outer, parts) : access(outer, parts));
    if (response) {
      if (!outer.write().use_reserve() && !parts.empty()) note_room();
      co_return written_in(response->reply.accessed(), outer.write());
    }
    if (response.is_in_doubt() && !wanted)
      abandoned_[{file, hash, slot}] = outer.write().receipt().sequence();
    if (!response.is(Code::kNoSpace) || !awaits_room(start)) co_return response.error();
    co_await runtime_.sleep(kTimeToMakeRoom / 10);
  }
}

Task<Result<Response>> Client::await_write(pb::Access& request, const Parts& parts) {
  const auto file = static_cast<FileId>(request.file());
  const pb::Site site = site_of(state_of(file), bucket_of(file, request.hash()));
  if (!barrier_) pass_barrier();
  request.set_bucket(site.bucket());
  request.set_group_size(site.group_size());
  pb::Write& write = *request.mutable_write();
  write.set_barrier(barrier_.value_or(0));
  write.set_direct(true);
  write.set_proposed(vouchers_.is_worth_proposing() &&
                     may_be_proposed(locator_.map().volume(), request, parts));
  vouchers_.listen_to(group_at(file, site), id_);
  std::vector<Task<Result<Response>>> answers;
  answers.push_back(access(request, parts));
  answers.push_back(vouchers_.collect(request, parts));
  auto response = co_await first_of(runtime_, std::move(answers));
  if (!response) vouchers_.note_refusal();
  co_return response;
}

// Journals can fill a small disk for a moment; the nodes shrink them once writing pauses.
bool Client::awaits_room(Time since) {
  known_full_ |= runtime_.now() >= since + kTimeToMakeRoom;
  return !known_full_;
}

Task<Result<Rollbacks>> Client::sync_hash(FileId file, uint64_t hash, bool background) {
  pb::Access request = access_to(file);
  request.set_hash(hash);
  request.set_background(background);
  request.mutable_sync();
  CO_LET(const Response response, co_await access(std::move(request)));
  co_return response.reply.accessed().rollbacks();
}

Task<Status> Client::scan(FileId file, pb::Read request, Visitor visit) {
  return scan_slowly(file, std::move(request), at_once(std::move(visit)));
}

Task<Status> Client::scan_slowly(FileId file, pb::Read request, SlowVisitor visit) {
  pb::Access outer;
  *outer.mutable_read() = std::move(request);
  outer.mutable_read()->mutable_range();
  co_return co_await traverse(file, std::move(outer), visit);
}

Task<Status> Client::scan(FileId file, ScanTarget part, pb::Read request, Visitor visit) {
  pb::Access outer = access_to(file);
  outer.set_background(true);
  *outer.mutable_read() = std::move(request);
  outer.mutable_read()->mutable_range();
  co_return co_await descend(part, std::move(outer), at_once(std::move(visit)));
}

Task<Status> Client::broadcast(FileId file, pb::Access request) {
  const SlowVisitor ignore = at_once([](Found& /*found*/) { return false; });
  co_return co_await traverse(file, std::move(request), ignore);
}

Task<Status> Client::traverse(FileId file, pb::Access request, const SlowVisitor& visit) {
  request.set_file(raw(file));
  const FileImage known = image(file);
  request.set_background(true);
  std::vector<Task<Status>> buckets;
  buckets.reserve(known.buckets());
  for (uint32_t number = 0; number < known.buckets(); ++number) {
    buckets.push_back(
        descend({BucketId{number}, known.level_of(BucketId{number})}, request, visit));
  }
  co_return co_await all_ok(runtime_, std::move(buckets), kBucketsAtOnce);
}

Task<Status> Client::descend(ScanTarget target, pb::Access request, const SlowVisitor& visit) {
  // As a hash, a bucket's number leads to that bucket, or to the one that it has merged into.
  request.set_hash(raw(target.bucket));
  std::vector<Task<Status>> children;
  for (bool more = true; more;) {
    if (request.has_read()) {
      request.mutable_read()->mutable_scan()->set_bucket(raw(target.bucket));
      request.mutable_read()->mutable_scan()->set_level(target.level);
    }
    CO_LET(Response response, co_await access(request));
    // A bucket that split off since the last page has what lies beyond that page.
    const uint32_t level = response.reply.accessed().own_level();
    for (const ScanTarget child : scan_children(target, level)) {
      children.push_back(descend(child, request, visit));
    }
    target.level = std::max(target.level, level);
    if (response.reply.accessed().has_next())
      request.mutable_read()->mutable_range()->set_from(response.reply.accessed().next());
    Found found = found_in(std::move(response));
    found.bucket = target.bucket;
    CO_LET(const bool wanted, co_await visit(found));
    more = wanted && found.more;
  }
  co_return co_await all_ok(runtime_, std::move(children), kBucketsAtOnce);
}

}  // namespace lhrs
