-- Everyday questions to the history, for SQLite and PostgreSQL alike. Times are UTC.
--   sqlite3 history.db < queries.sql
-- Change the site's name, 'cohen13_near_pv', to your own.

-- How the cycles went.
SELECT status, count(*) AS cycles, avg(solve_seconds) AS mean_solve_seconds, max(solve_seconds) AS longest
FROM cycles
WHERE site = 'cohen13_near_pv'
GROUP BY status
ORDER BY status;

-- A tank's lowest and highest level on each UTC day.
SELECT date(time) AS day, min(value) AS lowest_m, max(value) AS highest_m
FROM readings
WHERE site = 'cohen13_near_pv' AND signal = 'tank/10/level_m' AND quality = 'good'
GROUP BY date(time)
ORDER BY day;

-- A pump's last ten commands, each beside the first read-back after it.
SELECT s.valid_from, s.value AS commanded, (
    SELECT r.value FROM readings r
    WHERE r.site = s.site AND r.signal = s.signal AND r.time > s.valid_from
    ORDER BY r.time LIMIT 1
) AS read_back
FROM setpoints s
WHERE s.site = 'cohen13_near_pv' AND s.signal = 'pump/P1/speed'
ORDER BY s.valid_from DESC
LIMIT 10;

-- Which alarms come most often, and how many are still open.
SELECT code, count(*) AS raised, count(*) - count(cleared_at) AS still_open
FROM alarms
WHERE site = 'cohen13_near_pv'
GROUP BY code
ORDER BY raised DESC, code;

-- The simulated saving over the network's own controls, by local day.
SELECT day, mode, hours, baseline_cost - cost AS saving
FROM savings
WHERE site = 'cohen13_near_pv'
ORDER BY day;
