#include "common/client/stripe_stager.h"

#include "common/coding/checksum.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

bool have_same_bytes(const Parts& some, const Parts& others) {
  return std::ranges::equal(some, others, [](const Bytes& a, const Bytes& b) {
    return a.size() == b.size() && (a.text().data() == b.text().data() || a.text() == b.text());
  });
}

// After one member's refusal, the others would only wait for it.
Task<Status> all_or_first_failure(Runtime& runtime, std::vector<Task<Result<Response>>> calls) {
  Status outcome = Ok{};
  Signal ended(runtime);
  const auto work = [&](Task<Result<Response>> call) -> Task<> {
    if (const auto response = co_await call; !response) outcome = response.error();
    ended.notify();
  };
  Scope workers;
  for (auto& call : calls) workers.spawn(work(std::move(call)));
  while (outcome && !workers.empty()) co_await ended.wait();
  co_return outcome;
}

// A member whose disk hangs may never hear that it was left out, and so never answer.
Task<Status> until_superseded(Client& client, GroupId group, Epoch epoch) {
  for (;;) {
    co_await client.runtime().sleep(1s);
    co_await client.locator().refresh();
    const pb::View* view = client.locator().map().view(group);
    if (view == nullptr || epoch_of(*view) > epoch)
      co_return unavailable("the group has changed its members");
  }
}

}  // namespace

Rank add_stripe(Client& client, pb::Stage& request, const Parts& records) {
  const uint32_t page_size = client.settings().page_size();
  pb::Stage::Stripe& stripe = *request.add_stripes();
  stripe.set_length(records.front().size());
  stripe.set_rank(
      raw(make_stripe_rank(class_for(stripe.length(), page_size), client.next_stripe_number())));
  for (const Bytes& record : records)
    stripe.add_checksums(record_checksum(record.span(), 0, page_size));
  return Rank{stripe.rank()};
}

Task<Status> stage_on_members(Client& client, const pb::View& view, const pb::Stage& request,
                              std::function<Parts(Position position)> shares_of) {
  pb::MemberRequest outer;
  *outer.mutable_stage() = request;
  std::vector<Task<Result<Response>>> calls;
  for (const pb::Seat* seat : members_of(view)) {
    if (seat->role() == pb::ABSENT) continue;
    calls.push_back(client.caller().call(client.locator().map().node(node_of(*seat)),
                                         member_request(view, outer), shares_of(position_of(*seat)),
                                         client.runtime().now() + client.io_timeout()));
  }
  std::vector<Task<Status>> endings;
  endings.push_back(all_or_first_failure(client.runtime(), std::move(calls)));
  endings.push_back(until_superseded(client, id_of(view.group()), epoch_of(view)));
  co_return co_await first_of(client.runtime(), std::move(endings));
}

Task<std::optional<StripeStager::Staged>> StripeStager::stage(GroupId group,
                                                              std::vector<Parts> stripes,
                                                              const Ahead& ahead) {
  const auto found = std::ranges::find_if(ahead, [&](const auto& early) {
    return !early->taken && early->group == group &&
           std::ranges::equal(early->stripes, stripes, have_same_bytes);
  });
  if (found != ahead.end()) {
    Early& early = **found;
    early.taken = true;
    co_await ended_.until([&] { return early.ended; });
    const pb::View* view = client_.locator().map().view(group);
    if (early.staged && view != nullptr && epoch_of(*view) == epoch_of(early.staged->view)) {
      reached("stripe was staged ahead");
      co_return early.staged;
    }
  }
  co_return co_await try_to_stage(group, stripes);
}

void StripeStager::stage_ahead(Early early, Ahead& ahead) {
  ahead.push_back(std::make_shared<Early>(std::move(early)));
  tasks_.spawn(stage_early(ahead.back()));
}

Task<> StripeStager::stage_early(std::shared_ptr<Early> early) {
  early->staged = co_await try_to_stage(early->group, early->stripes);
  early->ended = true;
  ended_.notify();
}

void StripeStager::drop(const Ahead& ahead) {
  for (const auto& early : ahead) {
    if (!std::exchange(early->taken, true)) tasks_.spawn(unstage_early(early));
  }
}

Task<> StripeStager::unstage_early(std::shared_ptr<Early> early) {
  reached("stripe was staged ahead in vain");
  co_await ended_.until([&] { return early->ended; });
  if (const std::optional<Staged>& staged = early->staged) co_await unstage(*staged);
}

Task<std::optional<StripeStager::Staged>> StripeStager::try_to_stage(
    GroupId group, const std::vector<Parts>& stripes) {
  Runtime& runtime = client_.runtime();
  const ClusterMap& map = client_.locator().map();
  for (int tries = 0; tries < 2 && map.view(group) != nullptr && runtime.now() >= retry_at_[group];
       ++tries) {
    const Time start = runtime.now();
    const Epoch epoch = epoch_of(*map.view(group));
    if (auto staged = co_await stage_in(*map.view(group), stripes)) co_return std::move(*staged);
    const Duration wasted = runtime.now() - start;
    co_await client_.locator().refresh();
    if (map.view(group) != nullptr && epoch_of(*map.view(group)) == epoch) {
      retry_at_[group] = runtime.now() + std::clamp<Duration>(4 * wasted, 50ms, 10s);
    }
  }
  co_return std::nullopt;
}

Task<Result<StripeStager::Staged>> StripeStager::stage_in(pb::View view,
                                                          const std::vector<Parts>& stripes) {
  CO_LET(const auto scheme, make_scheme(client_.settings(), id_of(view.group())));
  pb::Stage request;
  for (const Parts& columns : stripes) add_stripe(client_, request, columns);
  CO_TRY(co_await stage_on_members(client_, view, request, [&](Position position) {
    Parts shares;
    for (const Parts& columns : stripes)
      shares.push_back(scheme->code().encode(raw(position), columns, columns.front().size()));
    return shares;
  }));
  co_return Staged{std::move(view), std::move(request)};
}

Task<> StripeStager::unstage(const Staged& staged) {
  for (uint32_t column = 0; column < staged.view.group().size(); ++column)
    co_await unstage(staged, column);
}

// Only so that the bucket need not wait for the cells to expire.
Task<> StripeStager::unstage(const Staged& staged, uint32_t column) {
  pb::MemberRequest request;
  request.mutable_unstage()->set_column(column);
  for (const pb::Stage::Stripe& stripe : staged.request.stripes())
    request.mutable_unstage()->add_ranks(stripe.rank());
  const pb::Seat* leader = leader_of(staged.view, column);
  if (leader == nullptr) co_return;
  std::ignore = co_await client_.caller().call(client_.locator().map().node(node_of(*leader)),
                                               member_request(staged.view, std::move(request)), {},
                                               client_.runtime().now() + 250ms);
}

}  // namespace lhrs
