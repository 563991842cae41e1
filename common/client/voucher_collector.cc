#include "common/client/voucher_collector.h"

#include "common/runtime/coverage.h"

namespace lhrs {

VoucherCollector::VoucherCollector(Runtime& runtime, Caller& caller, const Locator& locator)
    : runtime_(runtime), caller_(caller), locator_(locator) {
  caller_.on_voucher = [this](const pb::Voucher& voucher) { take(voucher); };
}

void VoucherCollector::listen_to(GroupId group, uint64_t client) {
  if (std::exchange(client_, client) != client) renew_at_.clear();
  const pb::View* view = locator_.map().view(group);
  if (view == nullptr) return;
  for (const pb::Seat* seat : members_of(*view)) {
    if (seat->role() != pb::ABSENT && runtime_.now() >= renew_at_[node_of(*seat)])
      introductions_.spawn(introduce(node_of(*seat)));
  }
}

Task<> VoucherCollector::introduce(NodeId node) {
  // A new connection has no listener. Until then, writes only take their full time.
  constexpr Duration kRenewAfter = 5s;
  renew_at_[node] = runtime_.now() + kRenewAfter;
  pb::Request request;
  request.set_listen(client_);
  std::ignore = co_await caller_.call(locator_.map().node(node), std::move(request), {},
                                      runtime_.now() + kRenewAfter);
}

Task<Result<Response>> VoucherCollector::collect(const pb::Access& request, const Parts& parts) {
  const uint64_t sequence = request.write().receipt().sequence();
  Tally tally{request.client(), Signal(runtime_)};
  tallies_[sequence] = &tally;
  const Finally leave([&, start = runtime_.now()] {
    tallies_.erase(sequence);
    if (!request.write().sync()) note_time(runtime_.now() - start);
  });
  Scope proposals;
  const pb::Site site = make_site(BucketId{request.bucket()}, request.group_size());
  const pb::View* view = locator_.map().view(group_at(static_cast<FileId>(request.file()), site));
  if (request.write().proposed() && view != nullptr) {
    const pb::Seat* leader = leader_of(*view, site.bucket() % site.group_size());
    for (const pb::Seat* seat : members_of(*view)) {
      if (seat != leader && seat->role() != pb::ABSENT &&
          (seat->position() >= site.group_size() ||
           seat->position() == site.bucket() % site.group_size()))
        proposals.spawn(propose(node_of(*seat), request, parts));
    }
  }
  while (!tally.answer) co_await tally.complete.wait();
  reached(tally.answer->position().proposed() ? "write answered by its proposals"
                                              : "write answered by vouchers");
  Response response;
  *response.reply.mutable_accessed() = std::move(*tally.answer);
  co_return response;
}

Task<> VoucherCollector::propose(NodeId node, const pb::Access& request, const Parts& parts) {
  pb::Request outer;
  (*outer.mutable_access() = request).set_proposal(true);
  auto response = co_await caller_.call(locator_.map().node(node), std::move(outer), parts);
  if (!response) co_return;
  pb::Voucher voucher;
  voucher.set_client(request.client());
  voucher.set_sequence(request.write().receipt().sequence());
  voucher.set_member(raw(node));
  *voucher.mutable_answer() = std::move(*response->reply.mutable_accessed());
  take(voucher);
}

void VoucherCollector::take(const pb::Voucher& voucher) {
  const auto found = tallies_.find(voucher.sequence());
  if (found == tallies_.end() || found->second->client != voucher.client()) return;
  Tally& tally = *found->second;
  auto& [members, of_bucket] = tally.by_position[voucher.answer().position().SerializeAsString()];
  members.insert(voucher.member());
  if (voucher.members() != 0) of_bucket = voucher;
  if (!of_bucket || members.size() != of_bucket->members()) return;
  tally.answer = of_bucket->answer();
  tally.complete.notify();
}

// A busy node makes some writes slow, but only distance does so for all.
void VoucherCollector::note_time(Duration time) {
  quickest_write_ = std::min(time, quickest_write_ + (time - quickest_write_) / 32);
}

}  // namespace lhrs
