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

Task<Result<Response>> VoucherCollector::collect(uint64_t client, uint64_t sequence) {
  Tally tally{client, Signal(runtime_)};
  tallies_[sequence] = &tally;
  const Finally leave([&] { tallies_.erase(sequence); });
  while (!tally.answer) co_await tally.complete.wait();
  reached("write answered by vouchers");
  Response response;
  *response.reply.mutable_accessed() = std::move(*tally.answer);
  co_return response;
}

void VoucherCollector::take(const pb::Voucher& voucher) {
  const auto found = tallies_.find(voucher.sequence());
  if (found == tallies_.end() || found->second->client != voucher.client()) return;
  Tally& tally = *found->second;
  auto& members = tally.members_by_position[voucher.answer().position().SerializeAsString()];
  members.insert(voucher.member());
  if (members.size() != voucher.members()) return;
  tally.answer = voucher.answer();
  tally.complete.notify();
}

}  // namespace lhrs
