#pragma once

#include <string_view>

namespace lhrs {

// A bucket is an i if it holds data and a b if it holds parity, which keeps a large map small.
inline constexpr std::string_view kPageStyle = R"css(
:root { color-scheme: light dark; --page: #f6f7f9; --card: #fff; --ink: #1c2330; --faint: #5c6778;
  --line: #dde1e8; --ok: #18794e; --degraded: #a35b00; --unavailable: #c62a2f; --data: #2f6fce;
  --parity: #0c8078; --work: #f5b83d; --down: #d92d32 }
@media (prefers-color-scheme: dark) { :root { --page: #12151b; --card: #1b2029; --ink: #e6e9ef;
  --faint: #9aa5b5; --line: #303847; --ok: #4cc38a; --degraded: #f1a10d; --unavailable: #ff6369 } }
body { margin: 0 auto; max-width: 68rem; padding: 1.2rem; background: var(--page); color: var(--ink);
  font: 15px/1.45 system-ui, sans-serif }
nav { display: flex; justify-content: space-between; color: var(--faint) }
a { color: inherit }
header, section, dl div { background: var(--card); border: 1px solid var(--line); border-radius: 8px;
  padding: .8rem 1rem; margin: .7rem 0 }
header { border-left: 6px solid currentColor }
header p { color: var(--ink); white-space: pre-line; margin: .2rem 0 0 }
header.ok { color: var(--ok) }
header.degraded, header.unknown { color: var(--degraded) }
header.unavailable { color: var(--unavailable) }
h1 { font-size: 1.5rem; margin: 0 }
h2 { font-size: 1.05rem; margin: 0 0 .4rem }
h3 { font-size: .95rem; margin: .9rem 0 .4rem }
small, dt, th { color: var(--faint); font-weight: 400; font-size: .87rem }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(9rem, 1fr)); gap: .7rem; margin: 0 }
dl div { margin: 0 }
dd { margin: 0; font-size: 1.25rem; font-weight: 600 }
ul { margin: 0; padding-left: 1.2rem }
section { overflow-x: auto }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .5rem; text-align: right; white-space: nowrap }
td { border-top: 1px solid var(--line) }
tr > :nth-child(-n + 4) { text-align: left; max-width: 16rem; overflow: hidden; text-overflow: ellipsis }
td.up { color: var(--ok) }
td.down, td.hung { color: var(--unavailable); font-weight: 700 }
td.full, td.drain, td.slow { color: var(--degraded); font-weight: 700 }
.map, .legend { display: flex; flex-wrap: wrap; gap: 8px 16px }
.legend { color: var(--faint); font-size: .87rem }
.map span, .legend span { display: flex; align-items: center; gap: 2px }
.legend span { gap: 5px }
i, b { box-sizing: border-box; min-width: 24px; height: 24px; border-radius: 4px; color: #fff;
  background: var(--data); font: 12px/24px system-ui, sans-serif; text-align: center }
b { border-radius: 12px; background: var(--parity) }
.legend i, .legend b { min-width: 14px; height: 14px }
.dense { gap: 2px 4px }
.dense span { gap: 0 }
.dense i, .dense b { min-width: 3px; height: 5px; border-radius: 0 }
.dense i { background: #8fb4ec }
.dense b { background: #4f9f98 }
span .unused { background: var(--line); color: var(--faint) }
span .moving { background: #8e4ec6 }
span .building { background: var(--work); color: #000 }
span .down { background: var(--down); text-decoration: line-through }
.dense .down, .dense .building, .dense .moving { transform: scale(2.6, 1.8) }
span .next { outline: 2px solid var(--ink); outline-offset: 1px; position: relative }
)css";

}  // namespace lhrs
