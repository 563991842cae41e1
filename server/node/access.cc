#include "common/addressing/admission/authority.h"
#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"
#include "server/node/node.h"

namespace lhrs {
namespace {

// Two are enough for a file that stands still. Splits and merges on the way can add more.
constexpr uint32_t kMostHops = 8;
constexpr Duration kWaitForVoucher = 2ms;

}  // namespace

Status Node::admit_key(Call& call) const {
  const auto key = call.key ? call.key : KeyClaim::parse(call.request.access().key());
  if (!key) return Ok{};
  // A node that has just started has no map, so it cannot have missed a revocation.
  if (const Status known = check_key(map_.volume(), *key); !known) {
    const bool is_current = map_.version() != 0 && runtime_.now() < polled_at_ + kLease;
    return is_current ? known : unavailable("this node does not know the client's key");
  }
  TRY(check_authority(*key, call.request));
  if (!call.key || !call.request.has_access()) return Ok{};
  pb::Access& access = *call.request.mutable_access();
  // Only the restore itself may write behind its barrier. This node's map may also be late.
  if (const pb::Volume& volume = map_.volume();
      access.write().barrier() > volume.barrier() - (volume.has_restore() ? 1 : 0))
    return unavailable("this node has not heard that the restore has ended");
  // The next node may know of a revocation that this one has missed.
  access.set_key(key->text());
  // A forged step would have a bucket take over records that it never got.
  access.clear_shape();
  if (std::cmp_less(access.file(), map_.volume().files_size()))
    *access.mutable_shape() = map_.file(static_cast<FileId>(access.file()));
  return Ok{};
}

void Node::access(Call call) {
  const pb::Access& request = call.request.access();
  const uint32_t group_size = request.group_size();
  if (request.has_hash() && !request.background()) {
    context_.throttle.note_use(total_size(call.parts));
    if (request.has_sync() || request.write().sync()) context_.throttle.note_sync();
  }
  const auto member = members_.find(
      {static_cast<FileId>(request.file()), request.bucket() / group_size, group_size});
  RunningMember* running = member == members_.end() ? nullptr : member->second->running();
  Bucket* bucket = running == nullptr ? nullptr : running->bucket(request.bucket() % group_size);
  if (const Status admitted = context_.scheme->admit(request, polled_at_); !admitted) {
    call.answer(admitted.error());
  } else if (request.proposal()) {
    call.answer(running == nullptr ? unavailable("this node does not follow that bucket now")
                                   : running->hold_proposal(request, call.parts));
  } else if (bucket != nullptr) {
    running->spawn(serve_access(*bucket, std::move(call)));
  } else if (request.hedge() && running != nullptr) {
    auto task = running->serve_hedged_read(request);
    running->spawn(answer(std::move(call), std::move(task)));
  } else if (request.relay()) {
    reached("request relayed");
    tasks_.spawn(pass_on(std::move(call), std::nullopt));
  } else {
    call.answer(unavailable("this node does not serve that bucket now"));
  }
}

Task<> Node::serve_access(Bucket& bucket, Call call) {
  pb::Access& request = *call.request.mutable_access();
  auto outcome = co_await bucket.serve(request, call.parts);
  if (!outcome) {
    call.answer(outcome.error());
  } else if (auto* response = std::get_if<Response>(&*outcome)) {
    if (request.has_read() && !request.background())
      context_.throttle.note_use(total_size(response->parts));
    if (!holds_parity(static_cast<FileId>(request.file()))) {
      if (request.has_read()) runtime_.meters().read_bytes += total_size(response->parts);
      if (request.has_write()) runtime_.meters().written_bytes += total_size(call.parts);
    }
    response->reply.mutable_accessed()->set_rules_version(map_.volume().rules_version());
    // Its client has most likely gone on, so the answer may as well share the next voucher's
    // packet.
    if (request.write().proposed()) co_await vouched_.wait(runtime_.now() + kWaitForVoucher);
    call.answer(std::move(*response));
  } else if (request.hops() < kMostHops) {
    reached("request forwarded");
    ++runtime_.meters().forwards;
    const auto& [next, shape] = std::get<Bucket::Forward>(*outcome);
    request.set_bucket(next.bucket());
    request.set_group_size(next.group_size());
    request.set_hops(request.hops() + 1);
    // Only the answer that comes back this way corrects the client's image.
    if (request.has_write()) request.mutable_write()->clear_direct();
    *request.mutable_shape() = shape;
    tasks_.spawn(pass_on(std::move(call), bucket.leader().state().level()));
  }
}

Task<> Node::pass_on(Call call, std::optional<uint32_t> own_level) {
  pb::Access& request = *call.request.mutable_access();
  request.set_relay(false);
  const pb::NodeInfo* next =
      map_.server_of(static_cast<FileId>(request.file()),
                     make_site(BucketId{request.bucket()}, request.group_size()));
  auto response = co_await caller_.call(next, call.request, std::move(call.parts));
  // The image adjustment (A3) needs the level of the bucket that the client addressed.
  if (response && own_level) response->reply.mutable_accessed()->set_level(*own_level);
  call.answer(std::move(response));
}

}  // namespace lhrs
